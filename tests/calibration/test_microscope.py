"""A microscope is found once, kept in a file, and gives the same result when it is given back."""

import csv
import itertools
import json
import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import signal

import smre_gpu
from smre_gpu import Gaussian, InputError, Microscope, Optics, Poisson, Recording, deconvolve
from smre_gpu.core.microscope import ChannelCalibration, Interval
from smre_gpu.core.psfs import MeasuredPsf
from smre_gpu.psf import from_fwhm, measure_fwhm
from smre_gpu.simulate import simulate
from tests.support import PSF, ROOT, SHARED, distance, needs_shared, record, scene

PSFS = {"red": from_fwhm(3, profile="gaussian"), "green": from_fwhm(4.5, profile="gaussian")}
PIXELS = {"Y": 0.02, "X": 0.02}


def drawn(name, seed, side=128):
    return simulate("mixed", (side, side), PSFS[name], peak=50, seed=[seed, len(name)])


def recorded(seed, names=("red", "green"), **facts):
    image = np.stack([drawn(name, seed).raw for name in names]).astype(np.uint16)
    return Recording("", image, "CYX", PIXELS, channel_names=tuple(names), **facts)


def write(path, recording):
    Path(path).parent.mkdir(exist_ok=True)
    sizes = {"PhysicalSizeX": 0.02, "PhysicalSizeY": 0.02, "axes": "CYX"}
    names = {"Channel": {"Name": list(recording.channel_names)}} if recording.channel_names else {}
    tifffile.imwrite(path, recording.image, ome=True, metadata=sizes | names)


def analog(expected, gain, rng):
    return gain * (rng.poisson(expected) + rng.normal(0, 0.3, expected.shape)) + 100


def codes(result):
    return {note.code for note in result.warnings}


@pytest.fixture(scope="module")
def microscope():
    return smre_gpu.calibrate([recorded(seed) for seed in range(4)])


POSITIVE = st.floats(1e-6, 1e6)
INTERVALS = st.lists(POSITIVE, min_size=3, max_size=3).map(sorted)


@st.composite
def channels(draw, place):
    values = draw(arrays(float, array_shapes(max_dims=3), elements=st.floats(1e-300, 1)))
    axes = "ZYX"[-values.ndim :]
    sizes = draw(st.dictionaries(st.sampled_from(axes), st.floats(0.005, 2)))
    interval = st.none() | INTERVALS.map(lambda v: Interval(v[1], v[0], v[2]))
    noise = st.builds(Poisson, POSITIVE, st.floats(-1e6, 1e6)) | st.builds(Gaussian, POSITIVE)
    kinds = st.sampled_from([None, "sted", "confocal", "widefield", "transmitted"])
    return ChannelCalibration(
        draw(st.just("") | st.text().map(lambda name: f"{name}{place}")),
        place,
        draw(st.none() | st.just(MeasuredPsf(values, None, axes, sizes))),
        draw(st.sampled_from(["given", "beads", "optics", "image", "assumed"])),
        draw(interval),
        draw(st.none() | st.floats(0, 1)),
        draw(st.none() | noise),
        draw(interval),
        draw(st.builds(Optics, kinds, st.none() | st.floats(0.1, 1.7))),
    )


@given(st.integers(1, 3).flatmap(lambda count: st.tuples(*map(channels, range(count)))))
def test_any_microscope_goes_through_json(listed):
    back = Microscope.from_json(json.loads(json.dumps(Microscope(listed).to_json())))
    assert back == Microscope(listed)
    for before, after in zip(listed, back.channels, strict=True):
        assert (vars(after) | {"psf": 0}) == (vars(before) | {"psf": 0})
        assert before.psf is None or np.array_equal(after.psf.values, before.psf.values)


def test_a_fifth_file_comes_near_its_result_under_the_true_psfs(microscope):
    fifth, truth = recorded(9), np.stack([drawn(name, 9).truth for name in PSFS])
    ours = deconvolve(fifth, microscope=microscope).image
    best = deconvolve(fifth, list(PSFS.values())).image
    assert microscope.notes == ()
    for found, known, true in zip(ours, best, truth, strict=True):
        assert 20 * np.log10(distance(found, true) / distance(known, true)) < 1


def test_channels_match_by_name_and_else_by_place(microscope):
    red, green = (channel.psf.values for channel in microscope.channels)
    assert np.array_equal(
        deconvolve(recorded(5, ["green"]), microscope=microscope).psf, green / green.sum()
    )
    swapped = deconvolve(recorded(5, ["green", "red"]), microscope=microscope).channels
    nameless = deconvolve(replace(recorded(5), channel_names=()), microscope=microscope).channels
    assert [c.psf.shape for c in (*swapped, *nameless)] == [
        p.shape for p in (green, red, red, green)
    ]
    assert "microscope channel guessed" in codes(deconvolve(scene().raw, microscope=microscope))
    with pytest.raises(InputError, match="no channel blue, only red, green"):
        deconvolve(replace(recorded(5), channel_names=("red", "blue")), microscope=microscope)


def test_the_psf_is_resampled_and_a_keyword_overrides_its_part(microscope):
    red, width = recorded(5, ["red"]), measure_fwhm(microscope.channels[0].psf.values)[-1]
    finer = deconvolve(red, microscope=microscope, pixel_size="10nm")
    assert measure_fwhm(finer.psf)[-1] == pytest.approx(2 * width, rel=0.05)
    stated = deconvolve(red, PSF, microscope=microscope, noise=Poisson(1.1))
    assert (stated.psf.shape, stated.noise) == (PSF.shape, Poisson(1.1))
    shaped = deconvolve(red, microscope=microscope, profile="lorentzian")
    # A length keeps six digits, here in micrometres.
    width = float(f"{0.02 * width:.6g}") / 0.02
    assert distance(shaped.psf, from_fwhm(width, profile="lorentzian")) < 1e-6


def test_every_function_takes_it(microscope):
    red = recorded(5, ["red"])
    result = deconvolve(red, microscope=microscope)
    assert smre_gpu.check(red, result.image, microscope=microscope).consistent
    assert not smre_gpu.check(red, result.image).consistent
    assert smre_gpu.measure(red, microscope=microscope).microscope == result.microscope
    amplified = Microscope((replace(microscope.channels[0], noise=Poisson(1.1)),))
    for function in (smre_gpu.denoise, smre_gpu.evidence):
        assert function(red, microscope=amplified).noise == Poisson(1.1)


@pytest.mark.parametrize("shape", [(96, 96), (12, 64, 64)])
@pytest.mark.parametrize("options", [{}, {"fwhm": 3}, {"psf": PSF}])
def test_a_results_microscope_gives_the_same_result(shape, options, rng, tmp_path):
    raw = analog(scene("mixed", shape).expected, 7, rng)
    first = deconvolve(raw, **options)
    first.save(tmp_path / "first.tif")
    for kept in (
        first.microscope,
        first.microscope.save(tmp_path / "m.json"),
        tmp_path / "first.json",
    ):
        assert distance(deconvolve(raw, microscope=kept).image, first.image) < 1e-6


@needs_shared
@pytest.mark.slow
def test_a_real_images_record_gives_the_same_result(tmp_path):
    recording = smre_gpu.read(SHARED / "sted" / "qdots_a.tif")[0]
    first = deconvolve(recording)
    first.save(tmp_path / "first.tif")
    assert (
        distance(deconvolve(recording, microscope=tmp_path / "first.json").image, first.image)
        < 1e-4
    )


def test_the_advice_gives_exactly_that_psf(smre, raw):
    advice = re.search(
        "to use this PSF again: (.*)", smre("deconvolve", "raw.tif", "-v", "-o", "a b.tif")
    )
    smre("deconvolve", "raw.tif", *shlex.split(advice[1]), "-o", "again.tif")
    assert np.array_equal(tifffile.imread("again.tif"), tifffile.imread("a b.tif"))
    assert "consistent" in smre("check", "raw.tif", "again.tif")


@pytest.mark.parametrize(
    ("name", "widths"),
    [
        ("format_1/out.json", [3]),
        ("release_1.2/out.json", [3.21, 4]),
        ("release_1.2/red.ome.zarr.json", [3]),
        ("release_1.2/objects.json", [3]),
    ],
)
def test_an_older_record_gives_what_it_has(name, widths):
    kept = Microscope.load(ROOT / "tests" / "stored" / name).channels
    assert [measure_fwhm(c.psf.values)[-1] for c in kept] == pytest.approx(widths, rel=0.06)
    assert {channel.noise for channel in kept} == {Poisson()}


def test_a_large_psf_stays_in_its_file(smre, raw):
    tifffile.imwrite("large.tif", np.pad(PSF, 110).astype(np.float32))
    smre("deconvolve", "raw.tif", "--psf", "large.tif", "-o", "first.tif")
    smre("deconvolve", "raw.tif", "--microscope", "first.json", "-o", "second.tif")
    assert record("first.json")["microscope"]["channels"][0]["psf"] is None
    assert np.array_equal(tifffile.imread("first.tif"), tifffile.imread("second.tif"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer"),
        (lambda text: text.replace('"gain": 1.0', '"gain": -1'), "noise.gain"),
        (lambda text: text.replace('"gain": 1.0', '"gain": "1,5"'), "noise.gain"),
        (lambda text: text.replace('"gain": 1.0', '"gain": 1, "gain": 2'), "twice"),
        (lambda text: re.sub('("values": ".{40}).{4}', r"\1AAAA", text), "values of a PSF"),
        (lambda text: text.replace('"psf":', '"PSF":'), 'missing .* "psf"'),
        (lambda text: text.replace("green", "RED"), "channel twice"),
        (lambda _: "{}", "neither"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(microscope, tmp_path, change, cause):
    path = microscope.save(tmp_path / "m.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=cause):
        Microscope.load(path)


def test_one_that_contradicts_the_image_draws_a_warning(microscope):
    sted = replace(microscope.channels[0], optics=Optics("sted", 1.4))
    confocal = recorded(5, ["red"], optics=(Optics("confocal", 1.4),))
    assert "microscope contradicted" in codes(deconvolve(confocal, microscope=Microscope((sted,))))
    red = recorded(5, ["red"])
    amplified = replace(red, image=3 * red.image)
    assert "microscope contradicted" in codes(deconvolve(amplified, microscope=microscope))
    wide = deconvolve(red, from_fwhm(8)).microscope
    assert "psf too wide" in codes(smre_gpu.measure(red, microscope=wide))
    assert codes(deconvolve(red, microscope=microscope)) == set()


def test_another_gain_is_named_and_left_out_and_a_softer_specimen_is_not(rng):
    usual = [analog(drawn("red", seed).expected, 5, rng) for seed in range(3)]
    louder = analog(drawn("red", 3).expected, 15, rng)
    wider = analog(simulate("spots", (128, 128), from_fwhm(9), peak=80, seed=1).expected, 5, rng)
    found = smre_gpu.calibrate([louder, *usual, wider])
    apart = [note[:11] for note in found.notes if note.code == "does not belong"]
    assert apart == ["recording 0"]
    (channel,) = found.channels
    assert channel.noise.gain == pytest.approx(5, rel=0.1)
    assert channel.width.low < 3.2 < channel.width.high


def test_one_file_holds_several_settings_and_each_image_gets_its_own(tmp_path):
    def taken(name, seed, pixel, **facts):
        return Recording("", drawn(name, seed).raw, "YX", dict.fromkeys("YX", pixel), **facts)

    strong, weak = ({"optics": (Optics("sted", depletion_power=power),)} for power in (40, 10))
    settings = ("red", 0.02, strong), ("green", 0.02, weak), ("red", 0.05, strong)
    files = [taken(name, k, pixel, **facts) for name, pixel, facts in settings for k in (0, 1)]
    found = Microscope.load(smre_gpu.calibrate(files).save(tmp_path / "m.json"))
    assert len(found.channels) == 3
    for name, pixel, facts in settings:
        result = deconvolve(taken(name, 2, pixel, **facts), microscope=found)
        (used,) = result.microscope.channels
        assert (used.pixel, used.optics) == (pixel, facts["optics"][0])
        assert not result.warnings
    with pytest.raises(InputError, match="3 settings"):
        deconvolve(bare := drawn("red", 2).raw, microscope=found)
    wider = Microscope.load(smre_gpu.calibrate([*files, bare]).save(tmp_path / "m.json"))
    assert deconvolve(bare, microscope=wider).microscope.channels[0].pixel is None


def test_beads_give_the_psf_without_their_own_size(rng):
    places = np.zeros((200, 200))
    places[20::40, 20::40] = 20_000
    y, x = np.indices((9, 9)) - 4
    ball = np.sqrt(np.maximum(2.5**2 - y**2 - x**2, 0))
    seen = signal.fftconvolve(places, signal.fftconvolve(PSF, ball / ball.sum()), "same")
    images = [Recording("", rng.poisson(seen + 1), "YX", PIXELS) for _ in range(2)]
    plain, corrected = (
        smre_gpu.calibrate(images, beads=True, bead_size=size).channels[0].width.value
        for size in (None, "100nm")
    )
    assert plain > 1.25 * corrected
    assert corrected == pytest.approx(measure_fwhm(PSF)[-1], rel=0.12)


def test_the_commands_calibrate_and_a_changed_file_undoes_what_is_done(smre):
    for seed in range(2):
        write(f"raw/{seed}.ome.tif", recorded(seed))
    write("raw/green.ome.tif", recorded(2, ["green"]))
    said = smre("calibrate", "raw", "-o", "m.json")
    assert re.search(r"green: a PSF \d+ nm wide \(\d+ to \d+ nm\)", said)
    assert Path("m.png").exists()
    restoring = "deconvolve", "raw", "--microscope", "m.json", "-o", "out"
    smre(*restoring)
    kept = Microscope.load("m.json").channels
    assert Microscope.load(next(Path("out").glob("green*.json"))).channels == kept[1:]
    Path("m.json").write_text(json.dumps(record("m.json")))
    assert "3 skipped" in smre(*restoring)
    Microscope((kept[0], replace(kept[1], noise=Poisson(1.01)))).save("m.json")
    assert "--overwrite" in smre(*restoring, status=1)
    assert "3 restored" in smre(*restoring, "--overwrite")
    over_it = "deconvolve", "raw/0.ome.tif", "--microscope", "m.json", "-o", "m.tif", "--overwrite"
    assert "is an input" in smre(*over_it, status=2)


def test_a_folder_is_measured_with_one_gain(smre, rng):
    spots = np.zeros((128, 128))
    spots[20::44, 20::44] = 1500
    Path("raw").mkdir()
    for k, haze in enumerate((1, 1, 60, 60)):
        image = analog(signal.fftconvolve(spots, PSF, "same") + haze, 12, rng)
        tifffile.imwrite(f"raw/{k}.tif", image.astype(np.float32))
    tifffile.imwrite("psf.tif", PSF.astype(np.float32))
    assert "one PSF and one gain" in smre("measure", "raw", "--psf", "psf.tif", "-o", "t.csv")
    rows = list(csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines()))
    files = itertools.groupby(rows, lambda row: row["file"])
    medians = [np.median([float(row["photons"]) for row in own]) for _, own in files]
    assert medians == pytest.approx([1500] * 4, rel=0.15)
    assert Microscope.load("t.json").channels[0].noise.gain == pytest.approx(12, rel=0.15)


def test_what_release_1_2_stored_still_opens(smre):
    shutil.copytree(ROOT / "tests" / "stored" / "release_1.2", ".", dirs_exist_ok=True)
    assert "skipped" in smre("deconvolve", "raw.tif", "-o", "out.tif")
    for result in ("out.tif", "red.ome.zarr"):
        assert "consistent" in smre("check", "raw.tif", result)
    smre("figure", "out.tif", "-o", "figure.png")
    smre("measure", "raw.tif", "--microscope", "objects.json", "--channel", "0", "-o", "new.csv")
    old, new = (Path(n).read_text("utf-8-sig").splitlines()[0] for n in ("objects.csv", "new.csv"))
    assert set(old.split(",")) <= set(new.split(","))
    assert set(record("objects.json")["images"][0]) <= set(record("new.json")["images"][0])


def test_series_of_imspector_match_by_their_channels_name(microscope):
    series = Recording("green {7}", drawn("green", 5).raw, "YX", PIXELS)
    assert deconvolve(series, microscope=microscope).microscope.channels == microscope.channels[1:]
