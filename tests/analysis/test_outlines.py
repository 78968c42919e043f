"""ImageJ's outlines as regions, and objects as its ROIs."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import tifffile
from roifile import ROI_TYPE

import smre_gpu
from benchmarks.imperfect import PSF, blurred, points
from smre_gpu.io.rois import read_rois
from tests.analysis.support import box, polyline, rows_of, write_rois
from tests.support import PSF_3D, warns

PLACES = np.array([(15, 15), (15, 40), (45, 15), (45, 60)])


@pytest.fixture
def spots(rng):
    return rng.poisson(0.5 + blurred(points((64, 80), PLACES, 1500), PSF)).astype("u2")


def test_an_object_counts_in_every_outline_round_it(spots, tmp_path):
    rois = box(0, 0, 60, 50, name="cell"), polyline((1, 1), (9, 9)), box(5, 5, 25, 25)
    write_rois(path := tmp_path / "a.zip", *rois)
    found = smre_gpu.measure(spots, PSF, regions=path)
    listed = [found.regions[name].tolist() for name in ("region", "name", "count", "area")]
    assert listed == [[1, 3], ["cell", "roi2"], [3, 1], [3000, 400]]
    assert sorted(found.table["region"]) == [0, 1, 1, 3]
    cropped = smre_gpu.measure(spots, PSF, regions=path, crop="x=30:80").regions
    assert (cropped["count"].tolist(), cropped["area"].tolist()) == ([1], [1200])


def test_an_outline_holds_in_its_slice_or_its_frame(rng, spots, tmp_path):
    rois = [box(0, 0, 30, 50, name="a", position=k) for k in (2, 3)]
    write_rois(path := tmp_path / "a.zip", *rois, box(30, 0, 64, 80, position=5))
    places = np.c_[[1, 5, 4, 1], PLACES]
    stack = rng.poisson(0.5 + blurred(points((7, 64, 80), places, 3000), PSF_3D))
    found = smre_gpu.measure(stack, PSF_3D, regions=path)
    assert [found.regions[k].tolist() for k in ("count", "volume")] == [[1, 1], [3000, 2720]]
    assert warns(found, "Remove Positions")
    movie = smre_gpu.measure(rng.poisson([spots * 0 + 1] * 5), PSF, axes="TYX", regions=path)
    assert [movie.regions[k].tolist() for k in ("time", "region")] == [[1, 2, 4], [1, 1, 3]]
    with pytest.raises(smre_gpu.InputError, match="slice 5, and the image has 3"):
        smre_gpu.measure(stack[:3], PSF_3D, regions=path)


@pytest.mark.parametrize("name", ["a.zip", "a.tif.zip", "a_RoiSet.zip", "RoiSet_a.zip", "a.ROI"])
def test_files_go_with_the_inputs_by_name_and_objects_come_back(smre, spots, name):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", spots)
    write_rois("in/a_lines.zip", polyline((1, 1), (9, 9)))
    write_rois(Path("in", name), roi := box(0, 0, 30, 80))
    if name == "a.ROI":
        Path("in", name).write_bytes(roi.tobytes())
    run = "measure", "in", "--fwhm", "3.2px", "--regions", "in", "-o", "o.csv"
    smre(*run, "--rois")
    assert [row["count"] for row in rows_of("o_regions.csv")] == ["2"]
    rings = read_rois(path := Path("o_rois/a_RoiSet.zip"))
    assert sorted(int(ring.mask(spots.shape)[*PLACES.T].argmax()) for ring in rings) == [0, 1, 2, 3]
    smre(*run, "--overwrite")
    assert not path.exists()


@pytest.mark.parametrize(
    ("rois", "cause"),
    [([polyline((1, 1), (9, 9))], "holds no rectangles"), ([box(90, 0, 99, 9)], "has no pixel")],
)
def test_rois_that_are_no_regions_are_refused(spots, tmp_path, rois, cause):
    write_rois(tmp_path / "a.zip", *rois)
    with pytest.raises(smre_gpu.InputError, match=cause):
        smre_gpu.measure(spots, PSF, regions=tmp_path / "a.zip")


def test_a_damaged_file_is_refused_or_read(rng, tmp_path):
    outline = polyline((1, 1), (9, 30), (30, 4), roitype=ROI_TYPE.POLYGON)
    whole, read = np.frombuffer(outline.tobytes(), np.uint8), 0
    for _ in range(300):
        data = whole[: rng.integers(60, 2 * len(whole))].copy()
        data[rng.integers(4, len(data), 3)] = rng.integers(0, 256, 3)
        (tmp_path / "a.roi").write_bytes(data.tobytes())
        with suppress(smre_gpu.InputError):
            read += len(
                [r.mask((40, 40)) for r in read_rois(tmp_path / "a.roi") if r.kind == "outline"]
            )
    assert 50 < read < 280


def test_a_line_lies_in_the_slice_that_the_roi_manager_named_it_for(tmp_path):
    write_rois(tmp_path / "a.zip", polyline((1, 1), (9, 9), name="0002-0032-0040"))
    stack = smre_gpu.Recording("", np.zeros((2, 8, 20, 20)), "CZYX")
    assert read_rois(tmp_path / "a.zip")[0].position_in(stack) == (None, 1)
