"""What other programs find in the results."""

import numpy as np
import ome_types
import pytest
import tifffile

import smre_gpu
from tests.support import distance, scene

OPTIONS = "deconvolve", "in.ome.tif", "--fwhm", "60nm", "--profile", "gaussian"


@pytest.fixture
def _described(smre):
    pixels = np.array(
        [[scene(peak=peak, seed=t).raw for peak in (30, 9000)] for t in range(2)], "u2"
    )
    metadata = {
        "axes": "TCYX",
        "PhysicalSizeX": 0.02,
        "PhysicalSizeY": 0.02,
        "TimeIncrement": 1.5,
        "Channel": {"Name": ["Lamin", "Pores"], "Color": [-16711681, 16711935]},
        "Plane": {
            "PositionX": [12.5] * 4,
            "PositionY": [-3.0] * 4,
            "PositionXUnit": ["µm"] * 4,
            "PositionYUnit": ["µm"] * 4,
        },
    }
    tifffile.imwrite("in.ome.tif", pixels, photometric="minisblack", metadata=metadata)


pytestmark = pytest.mark.usefixtures("_described")


def test_ome_tiff_keeps_names_colours_interval_and_position(smre):
    smre(*OPTIONS, "-o", "out.ome.tif")
    pixels = ome_types.from_tiff("out.ome.tif").images[0].pixels
    channels = [(channel.name, channel.color.as_rgb_tuple()) for channel in pixels.channels]
    assert channels == [("Lamin", (255, 0, 255)), ("Pores", (0, 255, 0))]
    assert (pixels.physical_size_x, pixels.time_increment) == (0.02, 1.5)
    assert (pixels.planes[0].position_x, pixels.planes[0].position_y) == (12.5, -3)


def test_imagej_tiff_keeps_names_and_colours(smre):
    smre(*OPTIONS, "-o", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        metadata = file.imagej_metadata
    assert (metadata["Labels"][:2], metadata["finterval"]) == (["Lamin", "Pores"], 1.5)
    assert [tuple(table[:, -1]) for table in metadata["LUTs"]] == [(255, 0, 255), (0, 255, 0)]


def test_ome_zarr_opens_in_its_reference_reader(smre):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader

    smre(*OPTIONS, "-o", "out.ome.zarr")
    smre(*OPTIONS, "-o", "out.tif")
    node = next(iter(Reader(parse_url("out.ome.zarr"))()))
    np.testing.assert_array_equal(np.squeeze(node.data[0]), tifffile.imread("out.tif"))
    scale = node.metadata["coordinateTransformations"][0][0]["scale"]
    assert (scale[0], scale[-2:]) == (1.5, [0.02, 0.02])
    assert node.metadata["channel_names"] == ["Lamin", "Pores"]
    assert [list(ramp[-1]) for ramp in node.metadata["colormap"]] == [[1, 0, 1], [0, 1, 0]]
    np.testing.assert_array_equal(
        smre_gpu.read("out.ome.zarr")[0].image, tifffile.imread("out.tif")
    )


def test_uint16_is_scaled_and_never_clipped(smre):
    smre(*OPTIONS, "-o", "float.tif")
    smre(*OPTIONS, "--output-type", "uint16", "-o", "whole.tif")
    exact, whole = tifffile.imread("float.tif"), tifffile.imread("whole.tif")
    assert whole.dtype == np.uint16
    for channel in range(2):
        scale = exact[:, channel].max() / whole[:, channel].max()
        assert distance(scale * whole[:, channel], exact[:, channel]) < 1e-3
    assert "consistent with the data" in smre("check", "in.ome.tif", "whole.tif")
