"""Files whose names, labels or sizes would mislead if they were taken as they stand."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import smre_gpu
from smre_gpu import Optics
from smre_gpu.io.formats import imspector
from tests.io.writers import write_lif, write_obf
from tests.support import PSF, ROOT, SHARED, needs_shared, record, scene

STACK = scene("cells", (4, 20, 24)).raw.astype("u2")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def codes(recording):
    return [note.code for note in recording.notes]


def older_settings(enabled, steps=""):
    return f"""<root><hwr><easyCommander><lasers><type>1 2 1 2</type>
    <wavelength>4.85e-7 5.95e-7 6.4e-7 7.75e-7</wavelength></lasers></easyCommander></hwr>
    <doc><Pinhole><pinhole_size_au>1.25</pinhole_size_au></Pinhole><ExpControl><gating><linesteps>
    <laser_enabled>{enabled}</laser_enabled>{steps}</linesteps></gating></ExpControl></doc>
    </root>"""


@pytest.mark.parametrize(
    ("enabled", "active", "expected"),
    [
        ("1 1 0 0", None, Optics("sted", excitation=485, depletion=595, pinhole=1.25)),
        ("0 0 1 0", None, Optics("confocal", excitation=640, pinhole=1.25)),
        ("0 0 1 1", "1 0", Optics("confocal", excitation=640, pinhole=1.25)),
        ("0 0 1 1", "1 1", Optics(excitation=640, pinhole=1.25)),
    ],
)
def test_imspectors_older_layout_gives_what_its_line_steps_agree_on(enabled, active, expected):
    steps = f"<on>1</on><steps_active>{active}</steps_active><laser_on>0 0 1 0 0 0 1 1</laser_on>"
    assert imspector.optics_of(older_settings(enabled, steps if active else ""), "a") == (expected,)


@needs_shared
def test_a_real_file_of_the_older_layout_gives_its_optics():
    confocal, sted, _ = (r.optics[0] for r in smre_gpu.read(SHARED / "photon_streams/beads.msr"))
    assert (sted.kind, sted.excitation, sted.depletion, sted.pinhole) == ("sted", 640, 775, 1)
    assert (confocal.kind, confocal.excitation, confocal.depletion) == ("confocal", 640, None)


def test_lightbox_names_keep_images_drop_masks_and_part_acquisitions():
    first, second, third = (f"Overview 1/Image 1/14:0{k}:01/" for k in (3, 4, 5))
    names = [path + dye for path in (first, second) for dye in ("STAR RED", "STAR ORANGE")]
    stacks = dict(zip(names, STACK, strict=True))
    write_obf("a.obf", {**stacks, f"{third}STAR RED": STACK[0], f"{third}DyMIN mask": STACK[1]})
    apart = smre_gpu.read("a.obf")
    assert [one.detector for one in apart] == [(0, 2), (1, 2), (0, 2), (1, 2), (0, 1)]
    joined = smre_gpu.read("a.obf", as_channels=True)
    assert [one.channel_names for one in joined] == [("STAR RED", "STAR ORANGE")] * 2 + [()]
    np.testing.assert_array_equal(joined[1].image, STACK[2:])


@pytest.mark.parametrize("compressed", [False, True])
def test_a_chunked_obf_stack_is_read(compressed):
    write_obf("a.obf", {"a": STACK, "b": STACK[::-1]}, compressed=compressed, chunk=333)
    np.testing.assert_array_equal([r.image for r in smre_gpu.read("a.obf")], [STACK, STACK[::-1]])


@pytest.mark.parametrize("labels", ["XYZ", ("", "", "")])
@pytest.mark.parametrize("planes", [4, 2])
def test_an_obf_lifetime_stack_is_summed_as_far_as_it_was_written(rng, labels, planes):
    bins = rng.poisson(STACK[..., None] / 5, (*STACK.shape, 5))
    written = bins[:planes].size + 7 * (planes < 4)
    write_obf("a.obf", {"a": bins}, ("SPCM 1", *labels), written=written, compressed=True)
    (found,) = smre_gpu.read("a.obf")
    np.testing.assert_array_equal(found.image, bins[:planes].sum(axis=-1))
    assert found.spacing == pytest.approx({"Z": 0.15, "Y": 0.02, "X": 0.02})
    assert "bins summed" in codes(found)


def test_each_lifetime_image_of_an_ome_tiff_is_summed():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for bins in (STACK, STACK + 1):
            file.write(bins, photometric="minisblack", metadata={"axes": "HYX"})
    found = smre_gpu.read("a.ome.tif")
    np.testing.assert_array_equal([r.image for r in found], [STACK.sum(0), (STACK + 1).sum(0)])


def stellaris(*outputs):
    return (
        '<Attachment><ATLConfocalSettingDefinition IsSTEDActive="1"><DetectorList>'
        '<Detector Name="HyD X" IsActive="1" AcquisitionModeName="PhotonCounting">'
        f"<ImageChannelArray>{''.join(outputs)}</ImageChannelArray>"
        "</Detector></DetectorList></ATLConfocalSettingDefinition></Attachment>"
    )


def test_tausted_is_named_as_processed_whatever_the_image_is_called():
    write_lif("a.lif", [("cell", STACK, "")], attached=stellaris('<ImageChannel GatingMode="9"/>'))
    (found,) = smre_gpu.read("a.lif")
    assert (codes(found), found.optics[0].counting) == (["processed"], None)


@pytest.mark.parametrize("mark", ['AcquisitionMode="4"', 'AcquisitionModeName="MeanArrivalTime"'])
def test_a_stellaris_gate_is_read_and_its_arrival_times_are_passed_over(mark):
    gate = '<DigitalGatingArray><DigitalGating Begin="1.5E-09" End="6E-09"/></DigitalGatingArray>'
    outputs = stellaris(
        '<ImageChannel GatingMode="8" AcquisitionMode="1"/>',
        f'<ImageChannel GatingMode="8" {mark}/>',
        f'<ImageChannel GatingMode="3" AcquisitionMode="1">{gate}</ImageChannel>',
    )
    write_lif("a.lif", [("cell", STACK[:3], "")], attached=outputs, channels=3)
    (found,) = smre_gpu.read("a.lif")
    np.testing.assert_array_equal(found.image, STACK[[0, 2]])
    assert [own.gate for own in found.optics] == [None, 1.5]
    assert "channel 1 of the file was passed over" in found.notes[0]


@needs_shared
def test_an_lsm_880s_previews_of_its_airyscan_tracks_are_passed_over():
    (found,) = smre_gpu.read(SHARED / "more_formats/LSM880_AiryScan.czi")
    assert found.channel_names == ("ChA-T1", "ChA-T2", "ChA-T3", "ChA-T4")
    assert [own.excitation for own in found.optics] == [633, 561, 488, 405]
    assert found.image.sum(axis=(1, 2)).tolist() == [4956, 418667, 95898, 581488]


@pytest.mark.parametrize("planes", [3, 4])
def test_planes_that_tifffile_stored_as_rgb_draw_a_warning_until_they_are_named(smre, planes):
    tifffile.imwrite("a.tif", STACK[:planes], photometric="rgb", planarconfig="separate")
    assert "--axes ZYX" in smre("denoise", "a.tif", "-o", "b.tif", "--quiet")
    assert "--axes" not in smre("denoise", "a.tif", "--axes", "ZYX", "-o", "c.tif")
    assert record("c.json")["input"]["axes"] == "ZYX"


def test_a_short_last_axis_is_channels_in_a_tiff_as_in_an_array():
    pixels = np.moveaxis(STACK[:2], 0, -1)
    tifffile.imwrite("a.tif", pixels)
    np.save("a.npy", pixels)
    (tiff,), (array,) = smre_gpu.read("a.tif"), smre_gpu.read("a.npy")
    assert (tiff.axes, tiff.notes) == ("CYX", array.notes)
    np.testing.assert_array_equal(tiff.image, STACK[:2])


@pytest.mark.parametrize("sizes", [(1, 1, 1), (300, 20, 20)])
def test_a_dummy_pixel_size_or_one_in_the_wrong_unit_is_unknown_and_said(smre, sizes):
    stated = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", sizes, strict=True)}
    tifffile.imwrite(
        "a.ome.tif", STACK, photometric="minisblack", metadata={"axes": "ZYX", **stated}
    )
    assert "taken as unknown" in smre("denoise", "a.ome.tif", "-o", "b.tif")
    assert record("b.json")["input"]["voxel_size_um"] == {}
    assert "unknown" not in smre("denoise", "a.ome.tif", "--pixel-size", "1um", "-o", "c.ome.tif")
    assert smre_gpu.read("c.ome.tif")[0].spacing == {"Y": 1, "X": 1}


@pytest.mark.parametrize("flags", list(np.ndindex(2, 2, 2)))
def test_each_spot_of_a_tile_scan_counts_once_however_the_stage_runs(smre, rng, flags):
    points, corners = np.zeros((72, 72)), list(np.ndindex(2, 2))
    points[6::12, 6::12] = 800
    expected = ndimage.convolve(points, PSF) + 1
    tiles = [expected[24 * y : 24 * y + 48, 24 * x : 24 * x + 48] for y, x in corners]
    flip_x, flip_y, swap = flags
    listed = ""
    for y, x in corners:
        place = (-1) ** flip_x * (0.03 + x * 48e-8), (-1) ** flip_y * (0.04 + y * 48e-8)
        listed += '<Tile PosX="{}" PosY="{}"/>'.format(*place[:: (-1) ** swap])
    scan = f'<Attachment FlipX="{flip_x}" FlipY="{flip_y}" SwapXY="{swap}">{listed}</Attachment>'
    write_lif("a.lif", [("Tiles", rng.poisson(tiles), "")], attached=scan, last_axis=10)
    places = [(r.position["Y"] - 4e4, r.position["X"] - 3e4) for r in smre_gpu.read("a.lif")]
    np.testing.assert_allclose(places, np.multiply(corners, 0.48), atol=1e-6)
    if all(flags):
        smre("measure", "a.lif", "--fwhm", "3px", "--profile", "gaussian", "-o", "a.csv")
        rows = csv.DictReader(Path("a.csv").read_text("utf-8-sig").splitlines())
        assert sum(row["repeat"] == "0" for row in rows) == np.count_nonzero(points)


@pytest.mark.parametrize("label", ["c:{}/2 - Series00{}", "C{}-cell{}", "dye{}_cell{}.tif"])
def test_labels_that_name_the_image_name_no_channel(smre, label):
    for k in range(3):
        colours = np.array([scene(seed=2 * k + c).raw for c in (0, 1)], "u2")
        labels = [label.format(c, k) for c in (1, 2)]
        tifffile.imwrite(f"{k}.tif", colours, imagej=True, metadata={"Labels": labels})
    smre("calibrate", "0.tif", "1.tif", "--fwhm", "3px", "-o", "microscope.json")
    assert len(record("microscope.json")["channels"]) == 2
    smre("denoise", "2.tif", "--microscope", "microscope.json", "-o", "out.tif")


def test_the_false_matmul_warnings_of_an_apple_m4_are_not_shown():
    code = (
        "import warnings, smre_gpu\n"
        "for kind, module in ('matmul', 'smre_gpu.a'), ('log', 'smre_gpu.a'), ('matmul', 'own'):\n"
        "    text = f'overflow encountered in {kind}'\n"
        "    warnings.warn_explicit(text, RuntimeWarning, module, 1, module)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.stderr.splitlines() == [
        "smre_gpu.a:1: RuntimeWarning: overflow encountered in log",
        "own:1: RuntimeWarning: overflow encountered in matmul",
    ]
