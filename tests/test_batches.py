"""Whole runs from the command line."""

import csv
import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu.batch import cluster, output, tasks
from tests.support import PSF, PSF_3D, distance, files_in, record, scene

GAUSSIAN = ("--profile", "gaussian")


def write_folder(count, shape=(48, 56)):
    Path("in").mkdir()
    for seed in range(count):
        tifffile.imwrite(f"in/{seed}.tif", scene(shape=shape, seed=seed).raw.astype("u2"))


def assert_same_results(folder, other):
    assert files_in(folder) == files_in(other)
    for path in Path(folder).glob("*.tif"):
        np.testing.assert_allclose(
            tifffile.imread(path), tifffile.imread(Path(other, path.name)), atol=1e-3
        )


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_one_file_with_its_record(smre, raw):
    assert "agrees with the data" in smre(
        "deconvolve", "raw.tif", "--fwhm", "60nm", *GAUSSIAN, "-o", "out.tif"
    )
    expected = smre_gpu.deconvolve(raw, PSF)
    with tifffile.TiffFile("out.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (50, 50))
        assert file.asarray().dtype == np.float32
        assert distance(file.asarray(), expected.image) < 1e-4
    (entry,) = record("out.json")["results"]
    assert (entry["strength"], entry["iterations"]) == (
        pytest.approx(expected.strength),
        expected.iterations,
    )
    assert files_in() == ["out.json", "out.tif", "psf.tif", "raw.tif"]


@pytest.mark.parametrize("axes", ["TZCYX", "CTZYX", "ZTCYX"])
def test_channels_and_time_points_in_any_order(smre, axes):
    volumes = [
        [scene("cells", (3, 24, 28), peak, seed).raw for peak in (20, 200)] for seed in (1, 2)
    ]
    order = ["TCZYX".index(axis) for axis in axes]
    metadata = {
        "axes": axes,
        "PhysicalSizeX": 0.02,
        "PhysicalSizeY": 0.02,
        "PhysicalSizeZ": 0.2,
        "TimeIncrement": 2.5,
    }
    tifffile.imwrite(
        "in.ome.tif",
        np.transpose(volumes, order).astype("u2"),
        photometric="minisblack",
        metadata=metadata,
    )
    smre("deconvolve", "in.ome.tif", "--fwhm", "60nm,300nm", *GAUSSIAN, "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.is_imagej) == (axes, axes == "TZCYX")
        restored = file.asarray().transpose(np.argsort(order))
    assert "z 200 nm, y 20 nm" in (said := smre("info", "out.tif")) and "2.5 s" in said  # noqa: PT018
    entries = {(e["channel"], e["time"]): e for e in record("out.json")["results"]}
    assert entries[1, 0]["strength"] == entries[1, 1]["strength"] != entries[0, 1]["strength"]
    entry = entries[1, 0]
    options = {
        "strength": entry["strength"],
        "regularizer": smre_gpu.Learned(*(entry["regularizer"][k] for k in ("level", "neutral"))),
    }
    alone = smre_gpu.deconvolve(volumes[0][1], PSF_3D, spacing=(10, 1, 1), **options)
    assert distance(restored[0, 1], alone.image) < 0.1 < distance(restored[1, 1], alone.image)


def test_one_psf_per_channel(smre, raw):
    tifffile.imwrite("two.tif", np.stack([raw, raw]), imagej=True, metadata={"axes": "CYX"})
    smre("deconvolve", "two.tif", "--fwhm", "2px", "--fwhm", "3px", "-o", "both.tif")
    smre("deconvolve", "two.tif", "--fwhm", "3px", "--channel", 0, "-o", "one.tif")
    np.testing.assert_array_equal(tifffile.imread("both.tif")[1], tifffile.imread("one.tif"))
    assert "3 PSFs were given for 2" in smre(
        "deconvolve", "two.tif", *["--fwhm", "3px"] * 3, "-o", "x.tif", status=1
    )


def test_lateral_width_alone_goes_plane_by_plane(smre, raw):
    tifffile.imwrite("stack.tif", np.stack([raw, raw[::-1]]), imagej=True, metadata={"axes": "ZYX"})
    assert "plane by plane" in smre(
        "deconvolve", "stack.tif", "--fwhm", "3px", *GAUSSIAN, "-o", "out.tif"
    )
    for found, plane in zip(tifffile.imread("out.tif"), (raw, raw[::-1]), strict=True):
        assert distance(found, smre_gpu.deconvolve(plane, PSF).image) < 0.02
    assert len(record("out.json")["results"]) == 1


@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["bare.tif", "--fwhm", "60nm"], 1, "--pixel-size"),
        (["missing.tif", "--fwhm", "3px"], 1, "no such file"),
        (["raw.tif", "--psf", "zero.tif"], 1, "zero.tif: the PSF has no positive"),
        (["raw.tif", "--psf", "nan.tif"], 1, "nan.tif: the PSF holds NaN"),
        (["raw.tif", "--fwhm", "60um"], 1, "check the units"),
        (["raw.tif", "--fwhm", "3px", "--channel", 2], 1, "no channel 2"),
        (["raw.tif", "--fwhm", "3px", "--memory", "50MB"], 1, "at least --memory"),
        (["raw.tif", "--fwhm", "3px", "--psf", "psf.tif"], 2, "--psf FILE or"),
        (["raw.tif", "--fwhm", "3px", "--estimate", "best"], 2, "sharp, conservative"),
        (["raw.tif", "--fwhm", "3px", "--gain", 2, "--sigma", 1], 2, "--sigma with Gaussian"),
        (["raw.tif", "--fwhm", "3px", "--device", "cuda:99"], 2, "GPU"),
        (["raw.tif", "bare.tif", "--fwhm", "3px"], 2, "would both be written"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(smre, raw, arguments, status, said):
    for name, pixels in (("bare", raw), ("zero", 0 * PSF), ("nan", np.nan * PSF)):
        tifffile.imwrite(f"{name}.tif", pixels)
    before = files_in()
    printed = smre("deconvolve", *arguments, "-o", "out.tif", status=status)
    assert said in printed
    assert printed.count("\n") == 1
    assert files_in() == before


def test_folder_with_odd_names_litter_and_a_bad_file(smre, raw):
    names = ["a b/cellule é [1].TIF", "a b/deep/x.tiff", "=sum.tif"]
    for name in names:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy("raw.tif", Path("in", name))
    for name in ("._x.tif", "Thumbs.db", "notes.txt", "broken.tif"):
        Path("in", name).write_text("litter")
    for state in ("3 restored", "3 skipped"):
        assert state in smre("denoise", "in", "-o", "in/out", status=1)
    assert [n for n in files_in("in/out") if "tif" in n.lower()] == sorted(names)
    rows = list(csv.DictReader(Path("in/out/smre-summary.csv").read_text("utf-8-sig").splitlines()))
    assert [Path(row["input"]).name for row in rows if row["status"] == "failed"] == ["broken.tif"]
    smre("denoise", "in/a b/*.TIF", "in/a b/cellule é [1].TIF", "-o", "matched")
    assert "cellule é [1].TIF" in files_in("matched")
    assert "out" not in smre("denoise", "in", "-o", "again", "--max-iter", 1, status=1).replace(
        "output", ""
    )


@pytest.mark.skipif(os.name == "nt", reason="Windows forbids such names")
def test_names_stay_text_in_the_page_and_the_summary(smre, raw):
    metadata = {"axes": "CYX", "Channel": {"Name": ["<script>a</script>", "b"]}}
    tifffile.imwrite("=<script>.ome.tif", np.stack([raw, raw]), metadata=metadata)
    smre("deconvolve", "=<script>.ome.tif", "--fwhm", "3px", "--report", "-o", "out")
    page = Path("out/=<script>.ome.html").read_text("utf-8")
    assert "<script>a" not in page
    assert "<script>.ome" not in page
    assert "&lt;script&gt;a" in page
    assert page.count('src="data:image/') == page.count("src=")
    assert "\n'=<script>" in Path("out/smre-summary.csv").read_text("utf-8-sig")


def test_nothing_is_overwritten_unasked(smre, raw):
    smre("denoise", "raw.tif", "-o", "out.tif")
    first = Path("out.tif").read_bytes()
    assert "skipped" in smre("denoise", "raw.tif", "-o", "out.tif")
    assert "--overwrite" in smre("denoise", "raw.tif", "--strength", 1, "-o", "out.tif", status=1)
    assert "--overwrite" in smre("denoise", "psf.tif", "-o", "out.tif", status=1)
    assert Path("out.tif").read_bytes() == first
    smre("denoise", "raw.tif", "--strength", 1, "-o", "out.tif", "--overwrite")
    assert Path("out.tif").read_bytes() != first
    Path("mine.json").write_text("{}")
    assert "mine.json exists" in smre("denoise", "raw.tif", "-o", "mine.tif", status=1)
    for target in ("raw.tif", "psf.tif", "."):
        arguments = "deconvolve", "raw.tif", "--psf", "psf.tif", "--overwrite"
        assert "is an input" in smre(*arguments, "-o", target, status=2)


def test_full_disk_leaves_nothing(smre, raw, monkeypatch):
    def fill(file, *_, **__):
        file.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(output, "write_tiff", fill)
    assert "No space left" in smre("denoise", "raw.tif", "-o", "out.tif", status=1)
    assert files_in() == ["psf.tif", "raw.tif"]


def test_memory_limit_streams_tiles(smre, monkeypatch):
    tifffile.imwrite("big.tif", scene(shape=(200, 320)).raw.astype("u2"), compression="zlib")
    smre("deconvolve", "big.tif", "--fwhm", "3px", *GAUSSIAN, "-o", "whole.tif")
    monkeypatch.setattr(tasks, "PROGRAM_BYTES", 0)
    monkeypatch.setattr(tasks, "_CALIBRATION_BYTES", 0)
    options = "--fwhm", "3px", *GAUSSIAN, "--memory", "6MB", "--report"
    assert "overlapping tiles" in smre("deconvolve", "big.tif", *options, "-o", "tiled.tif")
    assert distance(tifffile.imread("tiled.tif"), tifffile.imread("whole.tif")) < 0.01


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_stopped_batch_resumes_to_the_same_results(smre, name):
    write_folder(6, (90, 90))
    arguments = ["deconvolve", "in", "--fwhm", "3px", "-o"]
    smre(*arguments, "calm")
    command = [sys.executable, "-m", "smre_gpu", *arguments, "stopped"]
    heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        wait_for(lambda: list(Path().glob("stopped/[0-9].tif")))
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == {"SIGKILL": -9, "SIGINT": 130}[name]
    assert "restored" in (printed := smre(*arguments, "stopped")) and "skipped" in printed  # noqa: PT018
    assert_same_results("stopped", "calm")


def test_local_workers_and_a_cluster_that_loses_one(smre):
    from distributed import Client, LocalCluster

    write_folder(6, (90, 90))
    arguments = ["deconvolve", "in", "--fwhm", "3px", "-o"]
    smre(*arguments, "calm")
    smre(*arguments, "local", "--workers", 2)
    assert_same_results("local", "calm")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as running, Client(running, set_as_default=False) as client:
        victim, pid = next(iter(client.run(os.getpid).items()))

        def kill_while_busy():
            wait_for(lambda: client.processing().get(victim))
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))

        killer = threading.Thread(target=kill_while_busy)
        killer.start()
        smre(*arguments, "shaken", "--scheduler", running.scheduler_address)
        killer.join()
        assert victim not in client.nthreads()
    assert_same_results("shaken", "calm")


def test_each_worker_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(cluster, "import_cupy", lambda: None)
    monkeypatch.setattr(cluster, "device_count", lambda _: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,5")
    assert [e["CUDA_VISIBLE_DEVICES"] for e in cluster.worker_environments(3, "auto", print)] == [
        "3",
        "5",
        "3",
    ]


def test_plain_run_needs_no_dask(smre, raw, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    smre("denoise", "raw.tif", "-o", "out.tif")
    assert "pip install" in smre("denoise", "raw.tif", "-o", "other.tif", "--workers", 2, status=2)


def test_check_accepts_rejects_and_maps(smre, raw):
    truth = scene().truth.astype("f4")
    tifffile.imwrite("good.tif", truth / 9)
    assert "scaled by 9" in smre(
        "check", "raw.tif", "good.tif", "--psf", "psf.tif", "--fit-scale"
    ).replace("8.9", "9")
    truth[20, 30] += 2000
    tifffile.imwrite("bad.tif", truth)
    assert "too bright" in smre(
        "check", "raw.tif", "bad.tif", "--psf", "psf.tif", "-o", "map.tif", status=1
    )
    assert tifffile.imread("map.tif")[20, 30] > 1


def test_bench_says_which_devices_it_timed(smre):
    assert "CPU times only" in smre("bench", "--sizes", "24,32", "--device", "cpu", "-o", "bench")
    rows = record("bench/bench.json")["rows"]
    assert {"steered_step", "PAPC iteration", "whole default run"} <= {row["name"] for row in rows}
    assert all(list(row["seconds"]) == ["cpu"] for row in rows)
    assert files_in("bench") == ["bench.json", "bench.png"]
