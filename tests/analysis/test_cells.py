"""Masks as people save them, detection limits, and association within cells."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import smre_gpu
from benchmarks.invention import lattice
from benchmarks.spots import PSF, blurred
from smre_gpu.analysis.objects.neighbours import Located, Space
from smre_gpu.analysis.regions import Regions
from smre_gpu.psf import from_fwhm
from tests.analysis.support import rows_of, save, spots

GIVEN = "--fwhm", "4px", "--profile", "mixed", "-o", "o.csv"
Y, X = np.indices((200, 200))
CELLS = {
    "a sixteenth": np.hypot(Y - 90, X - 120) < 28,
    "a bent axon": abs(Y - 100 - 30 * np.sin(X / 40)) < 5,
    "round a nucleus": abs(np.hypot(Y - 100, X - 100) - 60) < 18,
}


@pytest.mark.parametrize(("inside", "regions"), [(255, [1, 2]), (True, [1, 2]), (7, [7])])
def test_each_part_of_a_binary_mask_is_a_cell(inside, regions, rng):
    mask = np.zeros((96, 96), type(inside))
    mask[:40, :50] = mask[50:, :50] = inside
    found = smre_gpu.measure(spots([(10, 10), (30, 35), (70, 20)], rng), PSF, regions=mask).regions
    assert found["region"].tolist() == regions
    assert found["count"].tolist() == ([2, 1] if len(regions) == 2 else [3])


def test_one_mask_does_not_serve_two_conditions(smre, rng):
    for name in ("control", "treated"):
        save(f"study/{name}/cell1.tif", spots([(30, 30)], rng))
    save("masks/cell1_cp_masks.tif", np.ones((96, 96)))
    said = smre("measure", "study", "--regions", "masks", *GIVEN, status=1)
    assert "control/cell1_masks.tif, treated/cell1_masks.tif" in said
    assert not Path("o.csv").exists()
    smre("measure", "study", "--regions", "masks/cell1_cp_masks.tif", *GIVEN)


def test_each_position_needs_its_own_mask(smre, rng):
    with tifffile.TiffWriter("a.ome.tif", ome=True) as file:
        for row in (20, 70):
            file.write(spots([(row, 30)], rng).astype("u2"))
    upper = np.indices((96, 96))[0] < 48
    save("masks/a_masks.tif", upper)
    for regions in ("masks", "masks/a_masks.tif"):
        said = smre("measure", "a.ome.tif", "--regions", regions, *GIVEN, status=1)
        assert "a_s0_masks.tif, a_s1_masks.tif" in said
    for series, mask in enumerate((upper, ~upper)):
        save(f"masks/a_s{series}_masks.tif", mask)
    smre("measure", "a.ome.tif", "--regions", "masks", *GIVEN)
    assert [row["count"] for row in rows_of("o_regions.csv")] == ["1", "1"]


@pytest.mark.parametrize("name", ["shapes.csv", "a_seg.npy"])
def test_what_is_no_label_image_is_named_and_never_unpickled(name, smre, rng):
    save("a.tif", spots([(30, 30)], rng))
    with open(name, "wb") as file:
        np.save(file, {"masks": np.ones((96, 96))})
    assert "not a label image" in smre("measure", "a.tif", "--regions", name, *GIVEN, status=2)


def test_points_at_a_cells_limit_are_found_nine_times_in_ten(rng):
    cells = 1 + (np.indices((448, 448))[1] >= 224)
    level, places = np.where(cells == 1, 0.5, 12), lattice(448, 28, rng)
    limits = smre_gpu.measure(rng.poisson(level), PSF, regions=cells).regions["limit_photons"]
    raw = spots(places, rng, 448, limits[(places[:, 1] > 224).astype(int)], level=level)
    counts = smre_gpu.measure(raw, PSF, regions=cells).regions["count"]
    assert np.all(np.abs(counts / 128 - 0.9) < 0.08)


def located(cell, count, rng):
    places = rng.choice(np.argwhere(cell), count) + rng.uniform(-0.5, 0.5, (count, 2))
    return Located(np.c_[np.zeros(count), places], np.zeros((count, 3)))


@pytest.mark.parametrize("outlined", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_colours_that_only_share_a_cell_are_not_associated(cell, outlined, rng):
    inside = CELLS[cell]
    space = Space(
        (1, 200, 200), np.ones(3), Regions(inside[None].astype(int)) if outlined else None
    )
    draws = [(located(inside, 30, rng), located(inside, 30, rng)) for _ in range(60)]
    found = [space.association(*pair, 3) for pair in draws]
    assert np.mean([one["p_value"] <= 0.05 for one in found]) <= 0.1
    excess = np.mean([one["share"] - one["chance"] for one in found])
    assert -0.025 - 0.05 * (not outlined) < excess < 0.025
    assert space.association(draws[0][0], draws[0][0], 3)["p_value"] <= 0.01


def test_colours_on_a_cells_rim_are_not_associated_under_a_mask_of_the_whole_cell(rng):
    radii = np.hypot(Y - 100, X - 100)
    space, rim = (
        Space((1, 200, 200), np.ones(3), Regions(1 * (radii < 80)[None])),
        abs(radii - 76) < 3,
    )
    found = [space.association(located(rim, 40, rng), located(rim, 40, rng), 3) for _ in range(40)]
    assert np.mean([one["p_value"] <= 0.05 for one in found]) <= 0.1


def test_only_the_measured_part_of_a_cell_is_its_area(rng):
    raw = spots([(20, 20), (60, 30)], rng).astype(float)
    raw[:, 48:] = np.nan
    found = smre_gpu.measure(raw, PSF, regions=1 + (np.indices(raw.shape)[1] > 70)).regions
    assert found["area"].tolist() == [96 * 48, 0]
    np.testing.assert_allclose(found["density"], [2 / (96 * 48), np.nan])


def test_dim_partners_count_though_their_depth_is_unsure(rng):
    psf, places = from_fwhm((4, 3.4, 3.4)), lattice(120, 24, rng)
    mean = 0.2 + blurred((14, 120, 120), np.c_[rng.uniform(5, 9, 25), places], 140, 0, psf).clip(0)
    both = rng.poisson([mean, mean])
    found = smre_gpu.measure(both, psf, axes="CZYX", spacing=(200, 20, 20))
    assert np.median(found.table["z_error_nm"]) > 50
    assert found.association["share"].min() >= 0.85
    assert found.association["chance"].max() < 0.25
