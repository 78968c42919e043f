"""No output replaces an input or another command's output, and nothing stale passes as current."""

import errno
import json
import os
import shutil
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import smre_gpu
from smre_gpu.batch import measure as measuring
from smre_gpu.cli.app import app
from smre_gpu.core.recording import Recording
from tests.support import PSF, distance, files_in, record, scene

WIDTH = "--fwhm", "3px", "--profile", "gaussian"
COUNTS = scene("spots", (32, 36)).raw.astype("u2")


def write(name, pixels=COUNTS, axes="YX", per_micrometre=50, **metadata):
    Path(name).parent.mkdir(exist_ok=True)
    metadata |= {"axes": axes, "unit": "um"}
    resolution = (per_micrometre,) * 2
    tifffile.imwrite(name, pixels, imagej=True, resolution=resolution, metadata=metadata)


def write_png(name):
    import imagecodecs

    Path(name).write_bytes(imagecodecs.png_encode(COUNTS))


def contents():
    return {name: Path(name).read_bytes() for name in files_in()}


def movie(frames=4, fading=0.0):
    expected = scene(shape=(32, 36)).expected * np.exp(-fading * np.arange(frames))[:, None, None]
    return np.random.default_rng(0).poisson(expected).astype("u2")


COMMANDS = {
    "deconvolve": (lambda a, _: ["deconvolve", a, *WIDTH], ".tif"),
    "deconvolve with a page": (lambda a, _: ["deconvolve", a, *WIDTH, "--report"], ".tiff"),
    "measure": (lambda a, _: ["measure", a, *WIDTH], ".csv"),
    "measure with a page": (lambda a, _: ["measure", a, *WIDTH, "--report"], ".csv"),
    "line": (lambda a, _: ["line", a, *WIDTH, "--line", "3,3,20,20"], ".csv"),
    "figure": (lambda _, b: ["figure", b], ".png"),
    "evidence": (lambda a, _: ["evidence", a], ".tif"),
    "check": (lambda a, b: ["check", a, b, *WIDTH], ".tif"),
    "psf": (lambda a, _: ["psf", "--from-image", a], ".tif"),
    "calibrate": (lambda a, _: ["calibrate", a], ".json"),
}
STEP = st.tuples(
    st.sampled_from(sorted(COMMANDS)),
    st.sampled_from(["a.tif", "b.png"]),
    st.sampled_from("abcd"),
    st.sampled_from([True, True, False]),
)


@pytest.mark.slow
@settings(
    max_examples=25,
    phases=[Phase.generate],  # Shrinking a failure would take many minutes.
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(STEP, min_size=3, max_size=7))
def test_no_input_and_no_other_commands_output_ever_changes(smre, tmp_path, steps):
    os.chdir(tempfile.mkdtemp(dir=tmp_path))
    write("a.tif")
    write_png("b.png")
    smre("deconvolve", "a.tif", *WIDTH, "-o", "c.tif")
    smre("measure", "b.png", *WIDTH, "-o", "kept.csv")
    owners = dict.fromkeys(["c.tif", "c.json"], ("deconvolve", "c.tif"))
    for name, raw, stem, overwrite in steps:
        (make, suffix), before = COMMANDS[name], contents()
        arguments = [*make(raw, "c.tif"), "-o", stem + suffix, *["--overwrite"] * overwrite]
        ended = CliRunner().invoke(app, arguments, catch_exceptions=False)
        after, own = contents(), (arguments[0], stem + suffix)
        for changed in (k for k in before if after.get(k) != before[k]):
            assert owners.get(changed) == own, (arguments, changed)
        assert after == before or ended.exit_code == 0 or name == "check"
        assert ended.exit_code != 0 or stem + suffix in after
        owners |= dict.fromkeys(set(after) - set(before), own)


def test_a_figure_never_replaces_the_raw_image(smre):
    write_png("cell.png")
    smre("deconvolve", "cell.png", *WIDTH, "-o", "cell.tif")
    before = contents()
    assert "is an input" in smre("figure", "cell.tif", "-o", "cell.png", "--overwrite", status=2)
    os.remove("cell.json")
    result = smre_gpu.deconvolve(smre_gpu.read("cell.png")[0], PSF)
    with pytest.raises(smre_gpu.InputError, match="is an input"):
        result.figure("cell.png", overwrite=True)
    assert Path("cell.png").read_bytes() == before["cell.png"]


@pytest.mark.parametrize("early", [False, True])
def test_a_file_that_a_record_names_is_kept_from_any_command(smre, early):
    write("data/cell.tif")
    smre("deconvolve", "data/cell.tif", *WIDTH, "-o", "out")
    if early:
        stored = {k: v for k, v in record("out/cell.json").items() if k != "source"}
        Path("out/cell.json").write_text(json.dumps(stored))
    making = "psf", "--fwhm", "3px", "--overwrite", "-o"
    assert "cell.json records" in smre(*making, "data/cell.tif", status=2)
    write("data/scratch.tif")
    smre(*making, "data/scratch.tif")
    smre("deconvolve", "data/cell.tif", "--psf", "data/scratch.tif", "-o", "other")
    smre(*making, "data/scratch.tif")


def test_an_output_replaces_only_its_own_kind(smre):
    write("raw.tif")
    smre("deconvolve", "raw.tif", *WIDTH, "-o", "cell.tif")
    smre("measure", "raw.tif", *WIDTH, "-o", "table.csv")
    before = contents()
    said = smre("measure", "raw.tif", *WIDTH, "-o", "cell.csv", "--overwrite", status=2)
    assert "cell.json is an output of smre deconvolve" in said
    smre("deconvolve", "raw.tif", *WIDTH, "-o", "table.tif", "--overwrite", status=1)
    smre("deconvolve", "raw.tif", *WIDTH, "-o", "cell.tiff", "--overwrite", status=1)
    assert contents() == before


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg"])
def test_a_figure_is_known_by_its_mark(smre, suffix):
    from smre_gpu.io.ownership import owner_of

    write("raw.tif")
    smre("deconvolve", "raw.tif", *WIDTH, "-o", "cell.tif")
    smre("figure", "cell.tif", "-o", "f" + suffix)
    assert owner_of(Path("f" + suffix)).command == "figure"


def test_of_two_runs_to_one_table_the_later_is_refused(smre, monkeypatch):
    write("a.tif")
    publish = measuring.publish_table

    def overtaken(*arguments):
        publish(*arguments)
        return publish(*arguments)

    monkeypatch.setattr(measuring, "publish_table", overtaken)
    assert "exists" in smre("measure", "a.tif", *WIDTH, "-o", "t.csv", status=1)


def test_an_overwritten_table_leaves_nothing_stale(smre):
    write("a.tif")
    write("labels.tif", np.ones_like(COUNTS))
    smre("measure", "a.tif", *WIDTH, "-o", "out/t.csv", "--report", "--regions", "labels.tif")
    smre("measure", "a.tif", *WIDTH, "-o", "out/t.csv", "--overwrite")
    assert files_in("out") == ["t.csv", "t.json"]


def test_a_crop_is_not_done_once_the_pixel_size_has_changed(smre):
    arguments = "deconvolve", "a.tif", "--fwhm", "60nm", "--crop", "y=0:24", "-o", "out.tif"
    write("a.tif")
    smre(*arguments)
    assert "already done" in smre(*arguments)
    write("a.tif", per_micrometre=40)
    assert "--overwrite" in smre(*arguments, status=1)


@pytest.mark.parametrize("options", [["--across-time"], []])
def test_a_frame_is_not_done_once_the_other_frames_have_changed(smre, options):
    arguments, frames = (
        ("deconvolve", "a.tif", *WIDTH, "--time", 3, *options, "-o", "o.tif"),
        movie(),
    )
    write("a.tif", frames, "TYX")
    smre(*arguments)
    assert "already done" in smre(*arguments)
    write("a.tif", frames[[1, 1, 1, 3]], "TYX")
    assert "--overwrite" in smre(*arguments, status=1)


def test_a_file_that_changes_during_the_run_gets_no_result(smre, monkeypatch):
    from smre_gpu.batch import run as job

    def changing(*arguments, **keywords):
        provenance = run(*arguments, **keywords)
        write("a.tif", COUNTS[1:])
        return provenance

    write("a.tif")
    run = job.run
    monkeypatch.setattr(job, "run", changing)
    assert "changed while" in smre("denoise", "a.tif", "-o", "out.tif", status=1)
    assert files_in() == ["a.tif"]


def test_the_figure_of_an_edited_result_claims_nothing(smre):
    write("a.tif")
    smre("deconvolve", "a.tif", *WIDTH, "-o", "out.tif")
    assert "Methods:" in smre("figure", "out.tif", "-o", "first.png")
    write("out.tif", 2 * tifffile.imread("out.tif"))
    said = smre("figure", "out.tif", "-o", "second.png")
    assert ("changed after the run" in said, "Methods:" in said) == (True, False)


@pytest.mark.parametrize("regularizer", [None, "curvature"])
def test_one_frame_of_a_bleaching_movie_is_that_of_the_full_run(regularizer):
    options = {"axes": "TYX", "correct": "bleaching", "regularizer": regularizer}
    full, one = (smre_gpu.deconvolve(movie(9, 0.2), PSF, time=t, **options) for t in (None, 7))
    assert distance(one.image[0], full.image[7]) < (0.005 if regularizer else 1e-4)


def test_a_caption_has_the_raw_files_numbers(smre):
    write("a.tif", np.stack([movie(5)] * 4, 1), "TZYX")
    smre("denoise", "a.tif", "--time", "2:4", "--crop", "z=1:3", "-o", "out.tif")
    smre("figure", "out.tif", "--plane", 1, "--time", 1, "-o", "f.svg")
    assert "plane 2 of 4, time point 3" in Path("f.svg").read_text("utf-8")
    result = smre_gpu.denoise(smre_gpu.read("a.tif")[0], time=4, crop="z=1:3")
    caption = result.figure(projection=True).get_supxlabel()
    assert caption == "maximum projection of planes 1 to 2, time point 4"


def test_a_tables_record_names_every_file_by_its_path(smre):
    names = ["ctl/cell1.tif", "trt/cell1.tif", "trt/cut.tif"]
    for name in names:
        write(name)
    Path(names[2]).write_bytes(b"II*\0")
    smre("measure", *names, *WIDTH, "-o", "t.csv", status=1)
    images = record("t.json")["images"]
    assert [Path(image["input"]["file"]).as_posix() for image in images] == names
    assert "error" in images[2]


def test_a_result_saved_with_another_pixel_size_leads_to_its_raw_image(smre):
    write("data/a.tif")
    smre_gpu.deconvolve(smre_gpu.read("data/a.tif")[0], PSF, pixel_size="30nm").save("out/r.tif")
    assert "warning" not in smre("figure", "out/r.tif", "-o", "f.png")


def test_a_raw_image_that_is_not_found_gets_the_true_cause(smre):
    write("data/a.tif")
    smre("denoise", "data/a.tif", "-o", "out/r.tif")
    early = {k: v for k, v in record("out/r.json").items() if k != "source"}
    Path("out/r.json").write_text(json.dumps(early))
    smre("figure", "out/r.tif", "-o", "f.png")
    shutil.copytree("out", "far/away")
    assert "earlier release" in smre("figure", "far/away/r.tif", "-o", "g.png", status=1)
    smre_gpu.denoise(COUNTS).save("array.tif")
    assert "from an array" in smre("figure", "array.tif", "-o", "g.png", status=1)


def test_the_report_on_a_crop_reads_only_the_crop(smre, monkeypatch):
    write("a.tif", np.tile(COUNTS, (4, 4)))
    sizes, volume = [], Recording.volume

    def counted(*arguments):
        sizes.append((values := volume(*arguments)).size)
        return values

    monkeypatch.setattr(Recording, "volume", counted)
    smre("measure", "a.tif", *WIDTH, "--crop", "y=32:64,x=36:72", "--report", "-o", "t.csv")
    assert max(sizes) == COUNTS.size


def test_a_control_character_in_a_name_gives_valid_svg(tmp_path):
    recording = Recording("", np.stack([COUNTS] * 2), "CYX", channel_names=("a\x01b", "c\x1f"))
    smre_gpu.denoise(recording).figure(tmp_path / "f.svg")
    assert ElementTree.parse(tmp_path / "f.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("command", ["measure", "line", "calibrate"])
def test_a_full_disk_names_the_output(smre, monkeypatch, command):
    def full(*_):
        raise OSError(errno.EFBIG, "File too large")

    write("a.tif")
    make, suffix = COMMANDS[command]
    monkeypatch.setattr(Path, "write_bytes", full)
    assert f"t{suffix}: File too large" in smre(*make("a.tif", ""), "-o", "t" + suffix, status=1)
    assert files_in() == ["a.tif"]


def test_names_are_read_in_any_letter_case(smre):
    write("a.tif")
    options = "--profile", "Auto", "--device", "CPU", "--solver", "ADMM", "--correct", "Lines"
    smre("deconvolve", "a.tif", *options, "-o", "out.tif")
    assert "already done" in smre("deconvolve", "a.tif", "--correct", "lines", "-o", "out.tif")
