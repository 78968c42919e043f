"""The share that is done, and the time that is left."""

from pathlib import Path

import pytest

from smre_gpu import deconvolve
from smre_gpu.batch.discovery import Job
from smre_gpu.cli.progress import Pace
from tests.support import PSF, scene


def test_progress_covers_the_search_for_the_psf():
    shares = []
    deconvolve(scene().raw, progress=shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
    given = []
    deconvolve(scene().raw, PSF, progress=given.append)
    assert len(set(shares)) > len(set(given))
    assert shares[0] < given[0]


def test_time_left_goes_by_work_and_ignores_a_slow_start(rng):
    jobs = [Job(None, k, Path(), "", 0, work) for k, work in enumerate(rng.lognormal(0, 1, 20))]
    now, total = 0.0, sum(job.work for job in jobs)
    pace = Pace(jobs, lambda: now)
    now += 10 * total  # compiling
    pace.drop(jobs.pop())
    for job in jobs[:5]:
        for share in (0.25, 0.5, 0.75, 1):
            now += 3 * job.work / 4
            pace.advance(job, share)
    assert pace.seconds_left() == pytest.approx(3 * sum(job.work for job in jobs[5:]))
