"""TIFF files as users bring them."""

import struct
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from smre_gpu import InputError, Recording
from smre_gpu.io.entries import images_in
from smre_gpu.io.formats.obf import axis_of
from smre_gpu.io.writing import Header, is_ome_name, save_image
from tests.io.support import load
from tests.support import files_in, scene

COUNTS = scene().raw
STACK = np.arange(5 * 20 * 24, dtype=np.uint16).reshape(5, 20, 24)


@pytest.fixture
def written(tmp_path):
    def write(pixels, name="x.tif", **options):
        tifffile.imwrite(tmp_path / name, pixels, **options)
        ((series, values),) = load(tmp_path / name)
        return series, values

    return write


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *((dtype, {}) for dtype in ("u1", "i2", "f4", "f8")),
        ("u2", {"byteorder": ">"}),
        ("f4", {"byteorder": ">", "compression": "zlib"}),
        *(("u2", {"compression": name}) for name in ("lzw", "packbits", "zstd")),
        ("u2", {"rowsperstrip": 5}),
        ("u2", {"tile": (16, 16)}),
        ("u2", {"bigtiff": True}),
        (
            "u1",
            {
                "photometric": "palette",
                "colormap": np.arange(768, dtype="u2").reshape(3, 256)[:, ::-1],
            },
        ),
    ],
    ids=str,
)
def test_every_encoding_gives_the_same_result(smre, raw, dtype, options):
    tifffile.imwrite("other.tif", raw.astype(dtype), **options)
    settings = "--fwhm", "3px", "--pixel-size", "20nm", "--strength", 0.2
    smre("deconvolve", "raw.tif", "other.tif", *settings, "-o", "out")
    np.testing.assert_array_equal(tifffile.imread("out/other.tif"), tifffile.imread("out/raw.tif"))


@pytest.mark.parametrize(
    "options", [{"imagej": True, "metadata": {"cf": 0, "c0": -32768, "c1": 1}}, {}]
)
def test_imagej_sign_offset_is_removed_and_said(written, options):
    series, values = written((COUNTS + 32768).astype("u2"), **options)
    np.testing.assert_array_equal(values, COUNTS)
    assert "32768" in series.notes[0]


@pytest.mark.parametrize("planes", [(0, 1, 0), (1, 1, 1)])
def test_rgb_that_holds_one_image(written, planes):
    series, values = written((COUNTS[..., None] * planes).astype("u1"), photometric="rgb")
    assert series.axes == "YX"
    np.testing.assert_array_equal(values, COUNTS)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_rgb_that_holds_three_channels(written, dtype):
    channels = np.stack([scene(peak=4, seed=seed).raw for seed in range(3)], axis=-1).astype(dtype)
    series, values = written(channels, photometric="rgb")
    assert series.axes == "YXC"
    np.testing.assert_array_equal(values, channels)


def test_colour_mapped_rgb_is_refused(written):
    from matplotlib import colormaps

    with pytest.raises(InputError, match="colour map"):
        written(colormaps["magma"](COUNTS / COUNTS.max(), bytes=True), photometric="rgb")


def test_jpeg_runs_with_a_warning(smre):
    tifffile.imwrite("lossy.tif", COUNTS.astype("u1"), compression="jpeg")
    said = smre("denoise", "lossy.tif", "-o", "quiet.tif", "--quiet")
    assert "warning: lossy.tif: the file is JPEG" in said
    assert "consistent with the photon counts" not in smre("denoise", "lossy.tif", "-o", "out.tif")


def test_unlabelled_pages_are_z_unless_overridden(written, tmp_path):
    series, _ = written(STACK, metadata=None)
    assert series.axes == "ZYX"
    assert "taken as z" in series.notes[0]
    assert load(tmp_path / "x.tif", axes="TYX")[0][0].axes == "TYX"
    with pytest.raises(InputError, match="`axes`"):
        written(np.stack([STACK, STACK]))


def test_series_once_each_without_thumbnails_or_pyramids(smre):
    with tifffile.TiffWriter("many.ome.tif") as file:
        for name in ("confocal", "STED"):
            file.write(COUNTS.astype("u2"), subifds=1, metadata={"Name": name})
            file.write(COUNTS[::2, ::2].astype("u2"), subfiletype=1)
        file.write(COUNTS[::4, ::4].astype("u1"), metadata={"Name": "thumbnail"})
    smre("denoise", "many.ome.tif", "-o", "all")
    assert [name for name in files_in("all") if name.endswith("tif")] == [
        "many_s0.ome.tif",
        "many_s1.ome.tif",
    ]
    assert "0 (confocal), 1 (STED)" in smre("denoise", "many.ome.tif", "-o", "one.tif", status=2)
    smre("denoise", "many.ome.tif", "--series", "sted", "-o", "one.tif")
    assert tifffile.imread("one.tif").shape == COUNTS.shape


@pytest.mark.parametrize("claimed", [2, 9, 10**9])
def test_ome_metadata_that_contradict_the_pages(tmp_path, claimed):
    tifffile.imwrite(path := tmp_path / "x.ome.tif", STACK, metadata={"axes": "ZYX"})
    xml = tifffile.tiffcomment(path).replace('SizeZ="5"', f'SizeZ="{claimed}"')
    tifffile.tiffcomment(path, xml)
    ((series, values),) = load(path)
    np.testing.assert_array_equal(values, STACK)
    assert ("not written" if claimed == 9 else "contradict") in series.notes[0]


def test_sweeps_are_passed_over_and_positions_are_series():
    def entry(axes):
        return Recording("", STACK, axes)

    assert "sweep" in images_in(entry("λYX"))
    assert "line scan" in images_in(entry("TCX"))
    np.testing.assert_array_equal([image.volume() for image in images_in(entry("MYX"))], STACK)
    labels = ["ExpControl X", "TCSPC Time", "ExpControl T"]
    assert [axis_of(label, False, k) for k, label in enumerate(labels)] == ["X", "?", "T"]


@pytest.mark.parametrize(
    ("unit", "per_unit"),
    [
        ("nm", 0.05),
        ("um", 50),
        ("µm", 50),
        ("μm", 50),
        ("\\u00B5m", 50),
        ("micron", 50),
        ("cm", 5e5),
        ("inch", 1.27e6),
    ],
)
def test_voxel_size_in_any_unit(written, unit, per_unit):
    description = f"ImageJ=1.54\nunit={unit}\n".encode()
    series, _ = written(
        STACK[0],
        description=description,
        metadata=None,
        resolution=(per_unit,) * 2,
        resolutionunit=1,
    )
    assert series.spacing == {"Y": 0.02, "X": 0.02}


@pytest.mark.parametrize(
    ("resolution", "unit", "size"),
    [
        (5e5, "centimeter", 0.02),
        (72, "inch", None),
        (300, "inch", None),
        (1, "none", None),
        (1, "inch", None),
    ],
)
def test_voxel_size_from_tags_is_never_invented(written, resolution, unit, size):
    series, _ = written(STACK[0], resolution=(resolution,) * 2, resolutionunit=unit)
    assert series.spacing.get("X") == size


@given(data=st.data(), leading=st.permutations("TZC"), count=st.integers(0, 3), ome=st.booleans())
def test_axes_dtype_and_voxel_size_round_trip(data, leading, count, ome):
    axes = "".join(leading[:count]) + "YX"
    shape = tuple(data.draw(st.integers(1 if axis in "YX" else 2, 5)) for axis in axes)
    pixels = (
        np.arange(np.prod(shape))
        .reshape(shape)
        .astype(data.draw(st.sampled_from(["u1", "i2", "u2", "f4", "f8"])))
    )
    sizes = st.sampled_from([0.0153, 0.02, 0.3, 1.0, 2.5])
    known = data.draw(st.sampled_from(["", "YX", "ZYX"]))
    spacing = {axis: data.draw(sizes) for axis in known if axis in axes}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.ome.tif" if ome else "x.tif")
        save_image(path, pixels, Header(axes, shape, spacing), is_ome_name(path))
        ((series, values),) = load(path)
    assert (series.axes, series.dtype, series.spacing) == (axes, pixels.dtype, spacing)
    np.testing.assert_array_equal(values, pixels)


def damaged_files():
    yield b""
    yield b"not an image at all"
    for options in ({"imagej": True}, {"metadata": None, "compression": "zlib"}, {"ome": True}, {}):
        tifffile.imwrite("whole.tif", STACK, **options)
        content = Path("whole.tif").read_bytes()
        yield from (content[: int(share * len(content))] for share in (0.02, 0.6))
    for compression in (None, "zlib"):
        tifffile.imwrite("whole.tif", STACK[0], compression=compression, metadata=None)
        content = bytearray(Path("whole.tif").read_bytes())
        with tifffile.TiffFile("whole.tif") as file:
            for name in ("ImageWidth", "ImageLength"):
                struct.pack_into("<I", content, file.pages[0].tags[name].valueoffset, 2_000_000)
        yield bytes(content)


def test_damaged_files_are_refused_in_one_line(smre):
    for content in damaged_files():
        Path("bad.tif").write_bytes(content)
        printed = smre("denoise", "bad.tif", "-o", "out.tif", status=1)
        assert printed.startswith("error: bad.tif: ")
        assert printed.endswith("again\n")
        assert printed.count("\n") == 1
        assert not Path("out.tif").exists()
