"""Each reader gives the right pixels, axes and voxel size, or a refusal."""

import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from tests.io.writers import write_czi, write_ics, write_lif, write_obf
from tests.support import record, scene

STACK = scene("cells", (4, 20, 24)).raw.astype("u2")
VOXEL = {"Z": 0.15, "Y": 0.02, "X": 0.02}


def assert_is_the_stack(path, planes=4):
    (found,) = smre_gpu.read(path)
    np.testing.assert_array_equal(found.image, STACK[:planes])
    assert (found.axes, found.spacing) == ("ZYX", pytest.approx(VOXEL))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("version", [1, 2])
def test_ics_as_diplib_reads_it(tmp_path, version, compressed, order):
    diplib = pytest.importorskip("diplib")
    write_ics(tmp_path / "a.ics", STACK, version, compressed, order)
    np.testing.assert_array_equal(diplib.ImageReadICS(str(tmp_path / "a.ics")), STACK)
    assert_is_the_stack(tmp_path / "a.ics")


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.rstrip().encode(),
        lambda text: text.replace("\n", "  \r\n").encode("utf-8-sig"),
        lambda text: text.replace("micrometer", "µm").encode(),
        lambda text: text.replace("micrometer", "µm").encode("latin-1"),
    ],
)
def test_an_ics_header_that_was_saved_by_an_editor(tmp_path, edit):
    write_ics(path := tmp_path / "a.ics", STACK, version=1)
    path.write_bytes(edit(path.read_text()))
    assert_is_the_stack(path)


def test_czi(tmp_path):
    write_czi(tmp_path / "a.czi", STACK)
    assert_is_the_stack(tmp_path / "a.czi")


def test_a_missing_reader_names_its_extra(smre, monkeypatch):
    write_czi("a.czi", STACK)
    monkeypatch.setitem(sys.modules, "czifile", None)
    assert "[formats]" in smre("denoise", "a.czi", "-o", "out.tif", status=1)


@pytest.mark.parametrize(
    "options",
    [{}, {"compressed": True}, {"factor": 1e-9}, {"labels": ["x (m)", "y [m]", "z [m]"]}],
    ids=str,
)
def test_obf(tmp_path, options):
    write_obf(tmp_path / "a.obf", {"STED": STACK}, **options)
    assert_is_the_stack(tmp_path / "a.obf")


def test_stopped_obf_gives_its_whole_planes(tmp_path):
    write_obf(tmp_path / "a.obf", {"STED": STACK}, written=3 * 480 + 100)
    assert_is_the_stack(tmp_path / "a.obf", planes=3)


def test_obf_detectors_get_a_width_each_and_a_mask_is_passed_over(smre):
    write_obf("a.obf", {"Ch1 {3}": STACK[1], "Ch2 {3}": STACK[1], "RESCue mask": STACK[0] > 5})
    said = smre("deconvolve", "a.obf", "--fwhm", "40nm", "--fwhm", "60nm", "-o", "out")
    assert "RESCue mask" in said
    images = [tifffile.imread(path) for path in sorted(Path("out").glob("*.tif"))]
    assert len(images) == 2
    for image, width in zip(images, (2, 3), strict=True):
        alone = smre_gpu.deconvolve(STACK[1], fwhm=width, pixel_size="20nm").image
        np.testing.assert_allclose(image, alone, rtol=1e-3, atol=1e-3)


def test_lif(tmp_path):
    write_lif(tmp_path / "a.lif", [("STED", STACK, "")])
    assert_is_the_stack(tmp_path / "a.lif")


def test_lif_series_of_one_name_are_all_restored_in_the_files_order(smre):
    write_lif("a.lif", [(name, STACK[k], "") for k, name in enumerate(["Scan", "Other", "Scan"])])
    found = smre_gpu.read("a.lif")
    assert [recording.name for recording in found] == ["Scan (1)", "Other", "Scan (2)"]
    np.testing.assert_array_equal([recording.image for recording in found], STACK[:3])
    smre("denoise", "a.lif", "-o", "out")
    assert len(list(Path("out").glob("*.tif"))) == 3
    smre("figure", "out/a_s2.tif", "-o", "figure.png")
    # An earlier release gave this number and this name to the file's last series.
    described = Path("out/a_s0.json")
    described.write_text(described.read_text().replace("Scan (1)", "Scan"))
    assert "is not from this input" in smre("denoise", "a.lif", "-o", "out", status=1)
    smre("figure", "out/a_s0.tif", "-o", "other.png", status=1)


@pytest.mark.parametrize(
    ("other", "written", "reason"),
    [(("Tau", STACK, "ps"), None, "lifetime"), (("Late", STACK, ""), 1, "stopped")],
)
def test_lif_series_that_are_no_whole_image_are_named(smre, other, written, reason):
    write_lif("a.lif", [("Counts", STACK, ""), other], written)
    said = smre("denoise", "a.lif", "-o", "out")
    assert f"{other[0]} was passed over" in said
    assert reason in said
    (made,) = Path("out").glob("*.tif")
    assert record(made.with_suffix(".json"))["input"]["name"] == "Counts"


def test_an_obf_curve_is_passed_over(smre):
    write_obf("a.obf", {"Trace": STACK[0, 0], "STED": STACK})
    assert "Trace was passed over" in smre("denoise", "a.obf", "-v", "-o", "out.tif")
    assert tifffile.imread("out.tif").shape == STACK.shape


def test_renamed_ome_gives_its_own_pixels(tmp_path):
    def write(path, pixels, uuid):
        planes = "".join(
            f'<TiffData FirstZ="{z}" IFD="{z}" PlaneCount="1"><UUID '
            f'FileName="a.ome.tif">{uuid}</UUID></TiffData>'
            for z in range(4)
        )
        text = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uuid}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
            'SizeX="24" SizeY="20" '
            'SizeZ="4" SizeC="1" SizeT="1"><Channel '
            f'ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(path, pixels, description=text, metadata=None, photometric="minisblack")

    write(tmp_path / "kept.ome.tif", STACK, "urn:uuid:1")
    write(tmp_path / "a.ome.tif", STACK[::-1], "urn:uuid:2")
    np.testing.assert_array_equal(smre_gpu.read(tmp_path / "kept.ome.tif")[0].image, STACK)


def test_appended_planes_are_one_stack(tmp_path):
    for plane in STACK:
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    (found,) = smre_gpu.read(tmp_path / "a.tif")
    np.testing.assert_array_equal(found.image, STACK)


def test_file_per_plane_is_named_and_can_be_joined(smre):
    Path("in").mkdir()
    for z, plane in enumerate(STACK, 8):
        tifffile.imwrite(f"in/cell_z{z}.tif", plane)
    tifffile.imwrite("whole.tif", STACK, photometric="minisblack")
    options = "--fwhm", "3px,1.5px"
    assert "--sequence" in smre("deconvolve", "in", *options, "-o", "apart")
    smre("deconvolve", "in", "--sequence", *options, "-o", "joined")
    smre("deconvolve", "whole.tif", *options, "-o", "out.tif")
    (joined,) = Path("joined").glob("*.tif")
    np.testing.assert_array_equal(tifffile.imread(joined), tifffile.imread("out.tif"))


def test_stopped_ome_keeps_its_time_points(tmp_path):
    promised = tifffile.OmeXml()
    promised.addimage("u2", (5, 2, 20, 24), (10, 1, 1, 20, 24, 1), axes="TZYX")
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        STACK,
        description=promised.tostring(),
        metadata=None,
        photometric="minisblack",
    )
    (found,) = smre_gpu.read(tmp_path / "a.ome.tif")
    np.testing.assert_array_equal(found.image, STACK.reshape(2, 2, 20, 24))
    assert found.axes == "TZYX"
    assert any("not written" in note for note in found.notes)


def test_a_bright_first_channel_loses_nothing(tmp_path):
    pixels = np.stack([STACK[0] + 40_000, STACK[1]]).astype("u2")
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, metadata={"axes": "CYX"})
    np.testing.assert_array_equal(smre_gpu.read(tmp_path / "a.tif")[0].image, pixels)


def test_planes_labelled_as_channels_draw_a_warning(smre):
    stack = scene("cells", (7, 20, 24)).raw.astype("u2")
    for axes in ("CYX", "ZYX"):
        tifffile.imwrite(f"{axes}.tif", stack, imagej=True, metadata={"axes": axes})
        said = smre("deconvolve", f"{axes}.tif", "--fwhm", "3px,1.5px", "-o", "out")
        assert ("--axes" in said) == (axes == "CYX")
