"""Experiments as labs store them, on the machines that labs have."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from smre_gpu.backend import allowance, threads
from smre_gpu.cli import app
from smre_gpu.io import files as records
from smre_gpu.io import reading
from tests.io.writers import write_ims, write_obf
from tests.support import PSF_3D, files_in, record, scene

STACK = scene("cells", (3, 20, 24)).raw.astype("u2")


def write(name, image=STACK[0]):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(name, image)


def results():
    return [name for name in files_in("out") if name.endswith(".tif")]


def test_wells_are_not_channels(smre):
    for well in ("C05", "C06", "D05"):
        for z, plane in enumerate(STACK):
            write(f"plate/hela_{well}_z{z}.tif", plane)
    smre("denoise", "plate", "--sequence", "-o", "out")
    assert results() == ["hela_C05.tif", "hela_C06.tif", "hela_D05.tif"]
    assert "wells" in smre("denoise", "plate/*_C0*", "--sequence", "-o", "row")


def test_planes_that_fiji_numbered_are_joined(smre):
    for z, plane in enumerate(STACK):
        write(f"in/cell7-{z:04}.tif", plane)
    assert "add --sequence" not in smre(
        "deconvolve", "in", "--sequence", "--fwhm", "3px,2px", "-o", "out"
    )
    assert tifffile.imread("out/cell7.tif").shape == STACK.shape
    smre("figure", "out/cell7.tif", "-o", "figure.png")


def test_linked_folders_are_followed_once(smre):
    write("server/far.tif")
    write("in/real/near.tif")
    for name, target in (("day7", "../server"), ("again", "real"), ("up", "..")):
        try:
            Path("in", name).symlink_to(target, target_is_directory=True)
        except OSError:
            pytest.skip("this account may not make links")
    smre("denoise", "in", "-o", "out")
    assert results() == ["day7/far.tif", "real/near.tif"]


def test_what_is_passed_over_is_counted_and_fails_nothing(smre):
    write("in/a.tif")
    for name in ("a.png", "b.png", "c.oir", "d.ims"):
        Path("in", name).write_bytes(b"not data")
    said = smre("denoise", "in", "-o", "out")
    assert "2 files (PNG" in said
    assert "1 file (it is an Olympus" in said
    assert Path("out/smre-summary.csv").read_text("utf-8-sig").count("passed over") == 4


def test_two_colours_as_channels(smre):
    write_obf("a.obf", {"Red {3}": STACK[0], "Green {3}": STACK[1]})
    assert "--as-channels" in smre("denoise", "a.obf", "-v", "-o", "out")
    smre(
        "deconvolve", "a.obf", "--as-channels", "--fwhm", "40nm", "--fwhm", "60nm", "-o", "both.tif"
    )
    assert smre_gpu.read("both.tif")[0].channel_names == ("Red {3}", "Green {3}")
    np.testing.assert_array_equal(smre_gpu.read("a.obf", as_channels=True)[0].image, STACK[:2])
    assert "channel 1" in smre("check", "a.obf", "both.tif")


def test_resuming_opens_and_hashes_a_file_once(smre, monkeypatch):
    write_obf("a.obf", {f"cell {k}": STACK[0] + k for k in range(5)})
    smre("denoise", "a.obf", "-o", "out")
    name, read = reading._FORMATS[".obf"]
    checksum, calls = records.checksum, []
    monkeypatch.setitem(
        reading._FORMATS, ".obf", (name, lambda *a: calls.append("open") or read(*a))
    )
    monkeypatch.setattr(
        records, "checksum", lambda paths: calls.append(paths[0].suffix) or checksum(paths)
    )
    assert smre("denoise", "a.obf", "-o", "out").count("already done") == 5
    assert calls.count("open") == 1
    assert calls.count(".obf") <= 1


@pytest.mark.usefixtures("raw")
def test_a_result_is_kept_if_a_viewer_holds_the_old_one(smre, monkeypatch):
    smre("denoise", "raw.tif", "-o", "a.tif")
    old, replace = Path("a.tif").read_bytes(), Path.replace

    def held_open(path, target):
        if path.name == "a.tif":
            raise PermissionError(13, "in use")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held_open)
    command = "deconvolve", "raw.tif", "--psf", "psf.tif", "-o", "a.tif", "--overwrite"
    assert "a_new.tif" in smre(*command, status=1)
    assert Path("a.tif").read_bytes() == old
    assert record("a_new.json")["output"]["sha256"] == records.checksum([Path("a_new.tif")])


def test_windows_leaves_patterns_to_us(monkeypatch):
    given = {}
    monkeypatch.setattr(app, "app", lambda **options: given.update(options))
    monkeypatch.setattr(app, "gc", type("Collector", (), {"set_threshold": id, "freeze": list}))
    app.main()
    assert given["windows_expand_args"] is False


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": 90e6, "job/memory.current": 70e6, "job/step/memory.max": "max"},
        ),
        (
            "4:memory:/job",
            {"memory/job/memory.limit_in_bytes": 90e6, "memory/job/memory.usage_in_bytes": 70e6},
        ),
    ],
)
def test_a_large_stack_is_tiled_to_fit_a_control_group(line, files, tmp_path, monkeypatch):
    for name, value in files.items():
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{value if value == 'max' else int(value)}\n")
        path.with_name("memory.stat").write_text(
            "".join(f"{lead}active_file 5000000\n" for lead in ("", "in", "total_", "total_in"))
        )
    (tmp_path / "own").write_text(f"7:cpu:/other\n{line}\n")
    monkeypatch.setattr(allowance, "GROUPS", tmp_path)
    monkeypatch.setattr(allowance, "OWN_GROUPS", tmp_path / "own")
    assert allowance.free_memory() == 30e6
    result = smre_gpu.deconvolve(scene("cells", (4, 48, 640)).raw, PSF_3D)
    assert any("tiles" in note for note in result.notes)


@pytest.mark.parametrize(
    ("line", "files", "cores"),
    [
        ("0::/job", {"job/cpu.max": "250000 100000"}, 3),
        ("0::/job", {"job/cpu.max": "max 100000"}, 16),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
    ],
)
def test_threads_follow_a_control_groups_quota(line, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": line}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(allowance, "GROUPS", tmp_path)
    monkeypatch.setattr(allowance, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(threads, "_core_quota", threads._core_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(16), raising=False)
    assert threads.core_count() == cores


def test_a_by_product_yields_to_the_image_of_its_name(smre):
    write("in/a.tif")
    write_ims(Path("in/a.ims"), STACK)
    write_ims(Path("in/b.ims"), STACK)
    smre("denoise", "in", "-o", "out")
    assert [record(f"out/{name}.json")["input"]["file"] for name in "ab"] == ["a.tif", "b.ims"]
