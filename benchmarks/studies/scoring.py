"""Running `smre measure` on a study, and reading its tables as a user would."""

import csv
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import optimize, spatial, stats
from typer.testing import CliRunner

from benchmarks.studies.imaging import write
from smre_gpu.cli.app import app

LEVEL = 0.05


def tables_of(study, true_psf):
    """The truths, what was printed, and the tables of objects and of their association."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        truths, options = write(study, folder), ["-o", folder / "o.csv"]
        options += ["--regions", folder / "masks"] if study.masks else []
        options += ["--psf", folder / "psf0.tif", "--psf", folder / "psf1.tif"] if true_psf else []
        arguments = map(str, ["measure", folder / "study", *options])
        run = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
        tables = [_read(folder / name) for name in ("o.csv", "o_association.csv")]
    return truths, run.output, *tables


def _read(path):
    """Columns by name, for each file and channel."""
    rows = defaultdict(list)
    for row in csv.DictReader(path.read_text("utf-8-sig").splitlines() if path.exists() else []):
        rows["/".join(Path(row.pop("file")).parts[-2:]), int(row["channel"])].append(row)
    return {
        key: {
            name: np.array(
                [row[name] if name == "kind" else float(row[name] or "nan") for row in own]
            )
            for name in own[0]
        }
        for key, own in rows.items()
    }


def matches(study, spots, table):
    """The numbers of the true spots that have a row, and those of their rows."""
    reach = np.hypot(spots.widths, study.psf_nm[0] / study.pixel_nm)[:, None]
    gaps = spatial.distance.cdist(spots.places[:, -2:], np.c_[table["y"], table["x"]]) / reach
    true, rows = optimize.linear_sum_assignment(np.minimum(gaps, 2))
    near = gaps[true, rows] < 0.75
    return true[near], rows[near]


def _covered(spots, true, found):
    """A row with no interval does not cover."""
    axes = "zyx"[-spots.places.shape[1] :]
    places = [
        np.abs(found[a] - spots.places[true, k]) <= found[f"{a}_error"] for k, a in enumerate(axes)
    ]
    ranges = {
        name: (found[f"{column}_low"] <= values[true]) & (values[true] <= found[f"{column}_high"])
        for name, column, values in (
            ("size", "fwhm", spots.widths),
            ("photons", "photons", spots.photons),
        )
    }
    return ranges | {"place": np.mean(places, axis=0)}


def _figures(table, association):
    """What a user would take from one image's first channel."""
    counted = table["kind"] != "other"
    if not counted.any():
        return {"size": np.nan, "photons": np.nan, "count": 0, "partners": np.nan}
    return {
        "size": np.median(table["fwhm"][counted]),
        "photons": np.median(table["photons"][counted]),
        "count": counted.sum(),
        "partners": association["share"][0] - association["chance"][0],
    }


def _true_figures(truth, association):
    first = truth.spots[0]
    return {
        "size": np.median(first.widths),
        "photons": np.median(first.photons),
        "count": len(first.photons),
        "partners": truth.partners * (1 - association["chance"][0]),
    }


def score(study, true_psf=False):
    """Sums and lists that can be pooled over studies."""
    truths, said, objects, associations = tables_of(study, true_psf)
    sums, figures, p_values, ratios, errors = defaultdict(float), [], [], [], []
    for truth in truths:
        for channel, spots in enumerate(truth.spots):
            sums["spots"] += len(spots.photons)
            if (table := objects.get((truth.file, channel))) is None:
                continue
            true, rows = matches(study, spots, table)
            sums["found"] += len(true)
            sums["false rows"] += np.sum(np.delete(table["kind"], rows) != "other")
            # The second channel is the same in every scene, and would hide the first's faults.
            if channel == 0:
                found = {name: column[rows] for name, column in table.items()}
                sums["intervals"] += len(true)
                for name, holds in _covered(spots, true, found).items():
                    sums[name] += holds.sum()
                ratios += list(found["photons"] / spots.photons[true])
                errors += list(study.pixel_nm * (found["fwhm"] - spots.widths[true]))
        if (truth.file, 0) in objects and (own := associations.get((truth.file, 0))):
            found = _figures(objects[truth.file, 0], own)
            figures.append((truth.treated, found, _true_figures(truth, own)))
            p_values += [] if truth.partners else [own["p_value"][0]]
    compared = _compared(study, figures) if len(figures) == len(truths) else {}
    listed = {"p values": p_values, "photon ratios": ratios, "size errors": errors}
    return dict(sums) | compared | listed | {"said": said}


def _compared(study, figures):
    def by_condition(name, part):
        return [[one[part][name] for one in figures if one[0] == treated] for treated in (0, 1)]

    if study.effect is not None:
        found, true = (np.diff(np.mean(by_condition(study.effect, k), axis=1))[0] for k in (1, 2))
        return {"effect": found / true}
    excess = np.concatenate(by_condition("partners", 1))
    tests = {"association": _t_test(excess, None)}
    tests |= {name: _t_test(*by_condition(name, 1)) for name in ("size", "photons", "count")}
    return {"significant": tests}


def _t_test(first, second):
    """Between two conditions; or, with one, for a mean above zero."""
    if not np.ptp(first) > 1e-9:
        return False
    if second is None:
        return bool(stats.ttest_1samp(first, 0, alternative="greater").pvalue < LEVEL)
    return bool(stats.ttest_ind(first, second).pvalue < LEVEL)
