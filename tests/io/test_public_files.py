"""The public microscope files."""

from pathlib import Path

import numpy as np
import pytest

import smre_gpu
from tests.io.support import load
from tests.support import SHARED, files_in, needs_shared


@needs_shared
@pytest.mark.parametrize(
    ("name", "axes", "shape", "spacing"),
    [
        ("formats/imagej_composite16.tif", "YXC", (512, 672, 3), (0.051493,) * 2),
        ("formats/imagej_t.tif", "TYX", (3, 313, 313), ()),
        ("formats/imagej_zc_bigendian.tif", "ZCYX", (17, 2, 88, 89), (0.4, 0.094134, 0.094134)),
        ("formats/imspector_2ch_dark.msr", "YX", (750, 750), (0.02, 0.02)),
        ("formats/leica_matrix_palette.ome.tif", "YX", (1024, 1024), (0.2405, 0.2405)),
        ("formats/leica_xz_2ch.lif", "TCZX", (20, 2, 128, 128), (0.14028, 0.14028)),
        ("formats/multi-channel-z-series.ome.tif", "CZYX", (3, 5, 167, 439), ()),
        ("formats/ome_multifile_master/multifile-Z3.ome.tiff", "ZYX", (5, 24, 18), ()),
        ("formats/ome_pyramid.ome.tif", "CYX", (3, 512, 128), (0.29, 0.29)),
        ("formats/ome_zc_deflate.ome.tif", "ZCYX", (4, 2, 72, 70), (0.21, 0.077522, 0.077522)),
        ("formats/shapes_lzw_palette.tif", "YX", (72, 128), ()),
        ("formats/zeiss_16bit.lsm", "YX", (512, 512), (0.69189, 0.69189)),
        ("sted/actin_dendrite.tif", "YX", (224, 224), (0.02, 0.02)),
        ("stacks/confocal_beads.tif", "ZYX", (41, 150, 150), (0.125, 0.022492, 0.022492)),
    ],
)
def test_real_files(name, axes, shape, spacing):
    series, values = load(SHARED / name)[0]
    assert (series.axes, values.shape) == (axes, shape)
    assert [series.spacing[a] for a in "ZYX" if a in series.spacing] == pytest.approx(
        spacing, rel=1e-4
    )


@needs_shared
def test_msr_series_is_its_tiff_and_curves_are_said(smre):
    source = SHARED / "sted/membrane_3d_conf_sted.msr"
    (stored, pixels), (exported, same) = (
        load(source)[1],
        load(SHARED / "sted/membrane_3d_sted.tif")[0],
    )
    np.testing.assert_array_equal(pixels, same)
    assert stored.spacing == exported.spacing
    assert "Data004 was passed over" in smre("info", source)


@needs_shared
def test_xz_scan_keeps_its_geometry(smre):
    import liffile

    source = SHARED / "formats/leica_xz_2ch.lif"
    options = [
        "--series",
        "xzy",
        "--channel",
        1,
        "--strength",
        1e-6,
        "--max-iter",
        1,
        "--regularizer",
        "l2",
    ]
    smre("denoise", source, *options, "--tol", 0.5, "-o", "out.tif")
    ((series, values),) = load("out.tif")
    assert (series.axes, series.spacing["Y"]) == ("ZYX", pytest.approx(0.22906, rel=1e-4))
    original = liffile.imread(source, 1)[:, 1].transpose(1, 0, 2)
    assert np.corrcoef(values.ravel(), original.ravel())[0, 1] > 0.9


@needs_shared
def test_ome_set_is_one_image_and_must_be_complete(smre):
    import shutil

    shutil.copytree(SHARED / "formats/ome_multifile_master", "set", copy_function=shutil.copyfile)
    Path("set").chmod(0o755)
    assert "--sequence" not in smre("denoise", "set", "-o", "out", "--max-iter", 5)
    assert [name for name in files_in("out") if name.endswith("tiff")] == ["multifile-Z1.ome.tiff"]
    Path("set/multifile-Z4.ome.tiff").unlink()
    assert "lacks multifile-Z4" in smre("info", "set/multifile-Z1.ome.tiff", status=1)


@needs_shared
@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("huygens.ics", [(5, 64, 64)]),
        ("nikon_tzc.nd2", [(3, 10, 2, 31, 38)]),
        ("zeiss_two_scenes.czi", [(2, 251, 251)] * 2),
    ],
)
def test_shapes_are_their_makers(name, shapes):
    def shape_of(found):
        return tuple(found.image.shape[found.axes.index(a)] for a in "TZCYX" if a in found.axes)

    assert [shape_of(found) for found in smre_gpu.read(SHARED / "formats" / name)] == shapes
