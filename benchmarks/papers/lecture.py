"""TV-L1 deblurring. scikit-image's camera stands in for the lecture's picture."""

import numpy as np

import smre_gpu
from benchmarks.common import psnr
from benchmarks.papers.bench import Row, bundled
from smre_gpu import solvers as s
from smre_gpu.problems import tv_l1_problem


def run(bench):
    size = 256 if bench.quick else 1024
    truth, rng = bundled("camera", size).astype(np.float32), np.random.default_rng(0)
    psf = smre_gpu.psf.from_fwhm(size / 64, profile="gaussian")
    blurred = s.Convolution(psf, truth.shape).apply(truth)
    spoilt = np.where(rng.random(truth.shape) < 0.5, rng.integers(0, 2, truth.shape), blurred)
    problem = tv_l1_problem(spoilt.astype(np.float32), psf, 0.3 if bench.quick else 0.1, (0, 1))
    solvers = {"Douglas-Rachford": s.Spingarn(problem, 0.1, 1.5), "ADMM": s.ADMM(problem)}

    def objective(solver):
        return sum(term.value(np.clip(solver.x, 0, 1)) for term in problem.terms)

    values = {name: [] for name in solvers}
    for name, solver in solvers.items():
        s.solve(
            solver,
            tol=0,
            max_iter=250,
            callback=lambda _, n=name: values[n].append(objective(solvers[n])),
        )
    least = min(map(min, values.values())) * (1 - 1e-6)
    gaps = {name: np.array(curve) / least - 1 for name, curve in values.items()}
    scores = {name: psnr(np.clip(solver.x, 0, 1), truth) for name, solver in solvers.items()}
    ours = f"{psnr(spoilt, truth):.1f} dB to " + ", ".join(
        f"{db:.1f} ({name})" for name, db in scores.items()
    )
    yield Row(
        f"{size} x {size} is restored under 50% salt-and-pepper noise",
        "by eye",
        ours,
        min(scores.values()) > psnr(blurred, truth),
    )
    difference = abs(gaps["ADMM"][-1] - gaps["Douglas-Rachford"][-1])
    yield Row(
        "Both methods reach the same objective",
        "a plot",
        f"{difference:.1e} apart after 250 iterations",
        difference < 1e-3,
    )
    bench.draw(
        "lecture_deblurring",
        data=spoilt,
        restored=solvers["ADMM"].x,
        log_objective_gap_by_check=gaps,
    )
