"""Whether the numbers of whole studies hold, with no option given.

python -m benchmarks.studies [--studies 216] [--seed 2027] [--true-psf]
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from benchmarks.common import print_row
from benchmarks.goals import Goals
from benchmarks.studies.design import EFFECTS, SCENES, draw
from benchmarks.studies.scoring import LEVEL, score

INTERVALS = "size", "photons", "place"


def share(scores, part, whole):
    return sum(own.get(part, 0) for own in scores) / max(
        sum(own.get(whole, 0) for own in scores), 1
    )


def intervals(goals, scored):
    print_row("scene", "spots found", "false rows", *INTERVALS, header=True)
    least = 1
    for scene in SCENES:
        own = [one for study, one in scored if study.scene == scene]
        covered = [share(own, name, "intervals") for name in INTERVALS]
        counts = share(own, "found", "spots"), share(own, "false rows", "spots")
        print_row(scene, *(f"{k:.3f}" for k in (*counts, *covered)))
        least = min(least, *covered)
    every = [one for _, one in scored]
    for name in INTERVALS:
        goals.at_least(f"Intervals of the {name} that cover", share(every, name, "intervals"), 0.85)
    goals.at_least("The least of those in one kind of scene", least, 0.75)
    goals.at_least("Spots that have a row", share(every, "found", "spots"), None)
    goals.at_most(
        "False rows for each spot", share(every, "false rows", "spots"), None, slack=0.005
    )


def nulls(goals, scored):
    for name, masks in (("with regions", True), ("with none", False)):
        own = [one for study, one in scored if bool(study.masks) == masks]
        p_values = np.concatenate([one["p values"] for one in own])
        tests = [one["significant"] for one in own if "significant" in one]
        rates = {
            "Images of independent colours called associated": np.mean(p_values <= LEVEL),
            "Null studies called associated": np.mean([test["association"] for test in tests]),
        }
        for label, rate in rates.items():
            goals.at_most(f"{label}, {name}", rate, 0.08, slack=0.03)
    tests = [one["significant"] for _, one in scored if "significant" in one]
    rate = np.mean([[test[name] for name in ("size", "photons", "count")] for test in tests])
    goals.at_most("Null differences called significant", rate, 0.08, slack=0.03)


def effects(goals, scored):
    for effect in EFFECTS:
        ratios = np.array([one.get("effect", 0) for study, one in scored if study.effect == effect])
        goals.between(f"Effect on the {effect} over the true one", np.median(ratios), 0.85, 1.15)
        near = np.mean(np.abs(ratios - 1) <= 0.15)
        goals.at_least(f"Effects on the {effect} within 15%", near, None, slack=0.1)


def report(scored, name="studies", usual=False):
    goals = Goals(name, usual)
    for part in (intervals, nulls, effects):
        part(goals, scored)
    return goals.report()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=216)
    parser.add_argument("--seed", type=int, default=2027, help="It picks a series of studies.")
    parser.add_argument("--true-psf", action="store_true", help="Give each channel's PSF.")
    asked = parser.parse_args()
    studies = [draw(3600 * asked.seed + k) for k in range(asked.studies)]
    os.environ |= {"SMRE_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        scores = list(pool.map(partial(score, true_psf=asked.true_psf), studies))
    usual = all(getattr(asked, k) == parser.get_default(k) for k in ("studies", "seed"))
    name = "studies with the true PSF" if asked.true_psf else "studies"
    return report(list(zip(studies, scores, strict=True)), name, usual)


if __name__ == "__main__":
    sys.exit(main())
