"""Exports, further microscopes, and the corners of CZI, OME-Zarr, ND2 and ICS."""

import json
import struct
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image

from smre_gpu import InputError, read
from smre_gpu.io.formats import czi
from tests.io.writers import write_czi, write_ics, write_ims, write_oif, write_ptu
from tests.support import SHARED, needs_shared, scene

STACK = scene("cells", (4, 20, 24)).raw.astype("u2")
VOXEL = {"Z": 0.15, "Y": 0.02, "X": 0.02}

pytestmark = pytest.mark.usefixtures("smre")


def assert_is_the_stack(path):
    (recording,) = read(path)
    assert (recording.axes, recording.spacing) == ("ZYX", pytest.approx(VOXEL))
    np.testing.assert_array_equal(recording.image, STACK)


def test_png_and_numpy():
    Image.fromarray(STACK[0]).save("a.png")
    np.testing.assert_array_equal(read("a.png")[0].image, STACK[0])
    np.save("a.npy", np.asfortranarray(STACK.astype(">u2")))
    np.testing.assert_array_equal(read("a.npy")[0].image, STACK)
    np.save("last.npy", STACK[:2].transpose(1, 2, 0))
    assert read("last.npy")[0].axes == "CYX"
    np.save("code.npy", np.array([[print]]))
    with pytest.raises(InputError, match="NumPy"):
        read("code.npy")


def test_imaris_agrees_with_another_reader():
    from imaris_ims_file_reader.ims import ims

    write_ims("a.ims", STACK, channels=2)
    (ours,), theirs = read("a.ims"), ims("a.ims")
    assert (ours.axes, ours.channel_names, ours.colors) == ("CZYX", ("dye",) * 2, (0xFF00,) * 2)
    np.testing.assert_array_equal(ours.image, theirs[0, :, :, :, :])
    assert ours.voxel == pytest.approx(theirs.resolution)
    theirs.close()


def test_olympus_and_a_missing_plane():
    write_oif("a.oif", STACK)
    assert_is_the_stack("a.oif")
    Path("a.oif.files/s_C001Z002.tif").unlink()
    with pytest.raises(InputError, match="missing"):
        read("a.oif")


def test_picoquant_photons_are_counted():
    write_ptu("a.ptu", STACK)
    (recording,) = read("a.ptu")
    assert (recording.axes, recording.spacing) == ("TYX", pytest.approx({"Y": 0.02, "X": 0.02}))
    np.testing.assert_array_equal(recording.image, STACK)
    assert "summed" in recording.notes[0]


@pytest.mark.parametrize(("stored", "label"), [("Z", "FirstAxis"), ("T", "SecondAxis")])
def test_lifetime_bins_that_are_stored_as_planes_are_summed(stored, label):
    tifffile.imwrite("a.ome.tif", STACK, photometric="minisblack", metadata={"axes": stored + "YX"})
    labels = f'<CustomAttributes><AxesLabels {label}="lifetime"/></CustomAttributes></Image>'
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace("</Image>", labels))
    (recording,) = read("a.ome.tif")
    np.testing.assert_array_equal(recording.image, STACK.sum(axis=0))
    assert "lifetime" in recording.notes[0]


@pytest.mark.parametrize(
    ("name", "words"), [("a.oir", "Olympus"), ("a.xlef", "Leica"), ("a.JPG", "JPEG")]
)
def test_a_known_format_is_named_with_the_way_out(smre, name, words):
    Path("in").mkdir()
    Path("in", name).write_bytes(b"not a TIFF")
    for given in ("in", Path("in", name)):
        said = smre("denoise", given, "-o", "out", status=1)
        assert words in said
        assert "readable TIFF" not in said


def test_a_tiff_under_another_name_is_still_read():
    tifffile.imwrite("a.png", STACK[0])
    np.testing.assert_array_equal(read("a.png")[0].image, STACK[0])


def write_zarr(multiscale):
    import zarr

    group = zarr.open_group("a.zarr", mode="w")
    group.create_array("0", shape=STACK.shape, dtype=STACK.dtype)[:] = STACK
    group.attrs["ome"] = {"version": "0.6", "multiscales": [multiscale]}


@pytest.mark.parametrize("names", ["zyx", ("depth", "row", "column")])
@pytest.mark.parametrize("output", [None, "physical", {"name": "physical"}])
def test_zarr_axes_in_every_form(names, output):
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in names]
    scale = {"type": "scale", "scale": [150, 20, 20]}
    if output is None:
        write_zarr(
            {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
        )
    else:
        steps = [{"type": "sequence", "transformations": [scale], "input": "0", "output": output}]
        systems = [{"name": "other", "axes": axes[:2]}, {"name": "physical", "axes": axes}]
        datasets = [{"path": "0", "coordinateTransformations": steps}]
        write_zarr({"coordinateSystems": systems, "datasets": datasets})
    assert_is_the_stack("a.zarr")


def test_one_field_of_a_plate_by_its_own_path(smre):
    import zarr
    from ome_zarr.writer import write_image

    plate = zarr.open_group("plate.zarr", mode="w")
    for well in ("B/3/0", "B/4/0"):
        write_image(STACK[0], plate.require_group(well), axes="yx", scale_factors=[])
    smre("denoise", "plate.zarr/B/3/0", "plate.zarr/B/4/0", "-o", "out")
    assert json.loads(Path("out/plate/B/4/0.json").read_text())["input"]["shape"] == [20, 24]


def test_czi_tiles_lie_where_they_were_taken():
    from pylibCZIrw import czi as writer

    with writer.create_czi("a.czi") as file:
        for corner in ((0, 0), (24, 0), (0, 20)):
            file.write(STACK[0][..., None], location=corner)
        file.write_metadata(scale_x=2e-8, scale_y=2e-8)
    places = [(tile.position["X"], tile.position["Y"]) for tile in read("a.czi")]
    np.testing.assert_allclose(places, [(0, 0), (0.48, 0), (0, 0.4)])


def test_czi_with_only_subsampled_blocks_is_refused():
    write_czi("a.czi", STACK[:1])
    content = Path("a.czi").read_bytes()
    full, larger = (b"X\0\0\0" + struct.pack("<ii", 0, size) for size in (24, 48))
    Path("a.czi").write_bytes(content.replace(full, larger))
    with pytest.raises(InputError, match="reduced size"):
        read("a.czi")


def test_czi_time_stamps_give_the_interval():
    content = struct.pack("<ii3d", 32, 3, 10.0, 12.4, 15.0)
    entry = SimpleNamespace(name="TimeStamps")
    file = SimpleNamespace(
        attachments=lambda: [SimpleNamespace(attachment_entry=entry, data=lambda raw: content)]
    )
    assert czi._interval(file, czi.ElementTree.Element("none")) == 2.5


def test_lossy_nd2_is_refused(monkeypatch):
    from contextlib import nullcontext

    file = SimpleNamespace(attributes=SimpleNamespace(compressionType="lossy"), is_legacy=False)
    monkeypatch.setattr("nd2.ND2File", lambda path: nullcontext(file))
    Path("a.nd2").write_bytes(b"x")
    with pytest.raises(InputError, match="lossy"):
        read("a.nd2")


def test_ics_packed_with_compress_is_named():
    write_ics("a.ics", STACK, version=1)
    Path("a.ids").rename("a.ids.Z")
    with pytest.raises(InputError, match="gzip -d"):
        read("a.ics")


@needs_shared
def test_real_czi_files():
    (airyscan,) = read(SHARED / "more_formats/LSM880_AiryScan.czi")
    assert (airyscan.axes, "Airyscan" in airyscan.notes[0]) == ("CYX", True)
    assert (
        len({tuple(tile.position.values()) for tile in read(SHARED / "more_formats/tiles.czi")})
        == 4
    )
    with pytest.raises(InputError, match="greyscale"):
        read(SHARED / "more_formats/RGB-multichannel.czi")
