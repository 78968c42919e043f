"""Exactly penalised sequential ADMM. The signal and the STED image are simulated."""

import numpy as np

import smre_gpu
from benchmarks.common import distance, timed
from benchmarks.papers.bench import Row, steps_and_bumps
from smre_gpu import solvers as s
from smre_gpu.simulate import simulate


def run(bench):
    rng = np.random.default_rng(0)
    signal = steps_and_bumps(512) + 0.05 * rng.normal(size=512)
    roughness = s.Term(s.SquaredDistance(weight=0.02), s.Differences(signal.shape))
    objective = s.QuadraticBlock([roughness], s.Identity(signal.shape))
    solver = s.SequentialADMM(objective, signal, tuple(range(1, 21)), 0.1, penalty=0.01)
    yield from report(bench, "1d", solver, 10050, "0.032", signal, None, 0.05, 2, "quadratic")

    psf = smre_gpu.psf.from_fwhm(3, profile="gaussian")
    blur = s.Convolution(psf, (64, 64))
    image = blur.apply(simulate("filaments", blur.shape, psf, peak=1, seed=2).truth)
    image += 0.05 * rng.uniform(-1, 1, blur.shape) * np.sqrt(3)
    objective = s.QuadraticBlock([s.Term(s.SquaredDistance(weight=0.02))], blur)
    solver = s.SequentialADMM(objective, image, (1, 2), 0.15, penalty=0.3, weight=0.01, growth=4)
    yield from report(bench, "2d", solver, 8065, "4096", image, psf, 0.05, 3, "l2")


def report(bench, name, solver, windows, last_weight, data, psf, sigma, threshold, regularizer):
    label, count = " x ".join(map(str, data.shape)), solver.max_penalty.window_count
    yield Row(f"{label}: windows", str(windows), str(count), count == windows, True)
    seconds, solution = timed(
        lambda: s.solve(solver, tol=1e-2 if bench.quick else 1e-3, max_iter=5000)
    )
    last = solver.outer[-1]
    ours = f"at {last.weight:.3g}, with {last.active_windows} active windows; {seconds:.0f} s"
    yield Row(
        f"{label}: the penalty is exact at a finite weight",
        f"at {last_weight}",
        ours,
        last.violation < 1e-8,
    )
    other = smre_gpu.deconvolve(
        data,
        np.ones(1) if psf is None else psf,
        estimate="conservative",
        regularizer=regularizer,
        noise=smre_gpu.Gaussian(sigma),
        windows=range(1, 21 if psf is None else 3),
        threshold=threshold,
        nonnegative=False,
        boundary="open" if psf is None else "periodic",
        dtype="float64",
        tol=1e-3,
    )
    gap = distance(solution.x, other.image)
    yield Row(
        f"{label}: it solves the constrained problem",
        "yes",
        f"{gap:.1e} from `deconvolve`",
        gap < 0.02,
    )
    history = {
        field: [max(getattr(outer, field), 1e-12) for outer in solver.outer]
        for field in ("weight", "violation", "active_windows")
    }
    pictures = {"data": data, "restored": solution.x}
    panels = {"signal": pictures} if psf is None else pictures
    bench.draw(f"aspelmeier_{name}", **panels, log_by_outer_iteration=history)
