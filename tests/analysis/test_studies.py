"""Whole studies, with no option given."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.invention import lattice
from benchmarks.spots import PSF, blurred
from benchmarks.studies import design, imaging
from benchmarks.studies.__main__ import INTERVALS, share
from benchmarks.studies.scoring import score
from tests.analysis.support import rows_of, save, spots
from tests.support import ROOT, record


@pytest.mark.parametrize(
    ("true_psf", "count"), [(False, 9), pytest.param(True, 36, marks=pytest.mark.slow)]
)
def test_the_numbers_of_random_studies_hold(true_psf, count):
    # These seeds go through the kinds of scene, with and without an effect and masks.
    studies = [replace(design.draw(10 * k), images=2) for k in range(count)]
    scores = [score(study, true_psf) for study in studies]
    assert {study.scene for study in studies} == set(design.SCENES)
    assert min(share(scores, name, "intervals") for name in INTERVALS) >= 0.85
    assert share(scores, "found", "spots") >= 0.98
    assert share(scores, "false rows", "spots") <= 0.015
    assert np.mean(np.concatenate([one["p values"] for one in scores]) <= 0.05) <= 0.1
    effects = [one["effect"] for one in scores if "effect" in one]
    assert len(effects) >= count // 3
    assert np.median(effects) == pytest.approx(1, abs=0.15)


def test_larger_spots_in_a_few_files_keep_their_size(smre, rng):
    for number in range(6):
        name, width = ("control", 0) if number < 4 else ("treated", 5)
        save(f"study/{name}/{number}.tif", spots(lattice(160, 32, rng), rng, 160, width=width))
    assert smre("measure", "study", "-o", "o.csv").count("beads would narrow") == 1
    treated = [row for row in rows_of("o.csv") if row["file"].startswith("treated/")]
    assert np.median([float(row["fwhm"]) for row in treated]) == pytest.approx(5, rel=0.12)
    assert np.mean([row["kind"] == "round" for row in treated]) > 0.9


@pytest.mark.parametrize(("treated", "warned"), [(100, True), (400, False)])
def test_the_counts_of_a_dimmer_condition_are_said_not_to_compare(treated, warned, smre, rng):
    for name, usual in (("control", 400), ("treated", treated)):
        for number in range(2):
            photons = usual * rng.lognormal(0, 0.6, 64)
            save(f"study/{name}/{number}.tif", spots(lattice(160, 20, rng), rng, 160, photons))
    said = smre("measure", "study", "--fwhm", "4px", "--profile", "mixed", "-o", "o.csv")
    assert ("treated/ and control/ cannot be compared" in said) == warned
    assert bool(record("o.json")["notes"]) == warned


def test_the_manual_plots_each_cell_under_its_condition(smre, rng):
    study = replace(
        design.draw(19), scene="spots", cell_share=0.5, masks="labels", layout="imagej", gain=1
    )
    study = replace(study, detector="counter", images=2, pixel_nm=20, psf_nm=(80, 80), halo=0.5)
    control = design.Specimen(40, 3000, 0.8)
    study = replace(study, control=control, treated=replace(control, count=0.3, partners=0.9))
    truths = imaging.write(study, Path())
    Path("masks").rename("rois")
    beads = 1 + blurred((160, 160), lattice(160, 40, rng), 20_000, 0, PSF).clip(0)
    save("two_colour_beads.tif", rng.poisson([beads, beads]), "CYX")
    page = (ROOT / "docs/comparing.md").read_text("utf-8")
    for line in re.findall(r"^smre (.*)", page, re.MULTILINE):
        smre(*line.split())
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names := {})
    panels = [map(np.array, axes.lines[0].get_data()) for axes in names["figure"].axes]
    densities, shares, pearsons = ({name: y[x == name] for name in x} for x, y in panels)
    assert list(densities) == list(shares) == ["control", "treated"]
    for name in densities:
        own = [truth for truth in truths if truth.file.startswith(name)]
        true = [
            np.sum(t.labels[tuple(np.rint(t.spots[0].places).astype(int).T)] == cell)
            / (np.sum(t.labels == cell) * 0.02**2)
            for t in own
            for cell in range(1, t.labels.max() + 1)
        ]
        np.testing.assert_allclose(densities[name], true, rtol=0.05)
    assert shares["control"].max() < 0.4 < 0.8 < shares["treated"].min()
    assert pearsons["control"].mean() + 0.1 < pearsons["treated"].mean()
    assert Path("conditions.pdf").exists()
