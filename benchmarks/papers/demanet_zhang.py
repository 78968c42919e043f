"""Basis pursuit. Matrices are drawn anew, so angles differ; the seismic section is simulated."""

import itertools

import numpy as np
from scipy.optimize import linprog

from benchmarks.common import distance
from benchmarks.papers.bench import Row, trace
from smre_gpu import solvers as s
from smre_gpu.problems import pursuit_solver


def run(bench):
    curves = {}
    matrix, target, angle = instance(3, 40, 3)
    curves["example_1"] = {"plain": (steps := pursue(matrix, target, None, 1, 1))}
    yield rate_row("Example 1: cos(theta)", "0.9932", steps, np.cos(angle))

    matrix, target, angle = instance(5, 40, 3)
    curves["example_4"] = {
        f"relaxation {a}": pursue(matrix, target, None, 1, a) for a in (0.5, 1, 1.5)
    }
    rates = [final_rate(steps) for steps in curves["example_4"].values()]
    ours = "{:.4f}, {:.4f}, {:.4f} at 0.5, 1, 1.5".format(*rates)
    yield Row("Example 4: no relaxation is fastest", "yes", ours, np.argmin(rates) == 1)

    matrix, target, angle = instance(40, 1000, 2)
    best, tangent = s.best_pursuit_scaling(angle, 20), np.tan(angle)
    yield Row("Example 5: best c", "0.756", f"{20 / (20 + best):.3f}", None)
    curves["example_5"] = fifth = {
        "plain": pursue(matrix, target, None, best, 1),
        "regularised": pursue(matrix, target, 20, best, 1),
        "Peaceman-Rachford": pursue(matrix, target, 20, best, 2),
    }
    yield rate_row("Example 5: cos(theta)", "", fifth["plain"], np.cos(angle))
    for name, formula, rate in (
        ("regularised", "1 / (1 + tan theta)", 1 / (1 + tangent)),
        ("Peaceman-Rachford", "(1 - tan theta) / (1 + tan theta)", (1 - tangent) / (1 + tangent)),
    ):
        yield rate_row(f"Example 5, {name}: {formula}", "", fifth[name], rate)
    c = 1 / (1 + s.best_pursuit_scaling(np.arccos(0.99985), 1))
    yield Row(
        "Example 7: best c for cos(theta) = 0.99985",
        "0.996549",
        f"{c:.4f}",
        abs(c - 0.996549) < 1e-3,
    )
    curves = {name: {k: lengths(v) for k, v in runs.items()} for name, runs in curves.items()}
    bench.draw("demanet_zhang_rates", **{f"log_{name}": curve for name, curve in curves.items()})
    yield interpolation(bench)


def instance(rows, columns, nonzeros):
    """The first Gaussian matrix for which basis pursuit gives a solution of that many entries."""
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(rows, columns))
        target = matrix[:, :nonzeros] @ rng.uniform(1, 2, nonzeros)
        parts = linprog(np.ones(2 * columns), A_eq=np.hstack([matrix, -matrix]), b_eq=target).x
        support = parts[:columns] + parts[columns:] > 1e-9
        if support.sum() == nonzeros:
            return matrix, target, s.principal_angle(matrix, support)


def pursue(matrix, target, alpha, scaling, relaxation):
    """The steps of y, one row each, which shrink as its error does."""
    solver = pursuit_solver(s.AffineSet(matrix, target), alpha, scaling, relaxation)
    steps = []
    while len(steps) < 50_000 and (not steps or lengths(steps[-1]) > 1e-12 * lengths(steps[0])):
        before = solver.y
        solver.step()
        steps.append(solver.y - before)
    return np.array(steps)


def lengths(steps):
    return np.linalg.norm(steps, axis=-1)


def final_rate(steps):
    """The spectral radius of the linear map that best takes each late step to the next.

    A line through the log errors would not do: at the best c the eigenvalue is double.
    """
    sizes = lengths(steps) / lengths(steps[0])
    late = np.flatnonzero((sizes < 1e-4) & (sizes > 1e-8))
    before, after = (steps[late + k] / lengths(steps[late])[:, None] for k in (0, 1))
    left, values, right = np.linalg.svd(before, full_matrices=False)
    rank = np.count_nonzero(values > 1e-5 * values[0])
    return np.abs(
        np.linalg.eigvals((left[:, :rank] / values[:rank]).T @ after @ right[:rank].T)
    ).max()


def rate_row(claim, paper, steps, predicted):
    rate = final_rate(steps)
    ours = f"{rate:.4f} observed, {predicted:.4f} predicted"
    return Row(claim, paper or "as predicted", ours, abs(rate - predicted) < 1e-3, required=True)


def interpolation(bench):
    rows, columns = (128, 128) if bench.quick else (512, 256)
    time, offset = np.linspace(0, 1, rows)[:, None], np.linspace(-1, 1, columns)
    section = np.zeros((rows, columns))
    for depth, slowness, strength in ((0.2, 0.45, 1), (0.42, 0.5, -0.7), (0.65, 0.45, 0.6)):
        phase = (time - np.hypot(depth, slowness * offset)) * 45
        section += strength * (1 - 2 * phase**2) * np.exp(-(phase**2)) * np.cos(offset * np.pi / 2)
    kept = np.random.default_rng(0).permutation(columns) >= round(0.47 * columns)
    frame = s.Curvelets(section.shape, scales=4 if bench.quick else 5)
    constraint = s.AffineSet(s.Masked(frame, kept), section * kept)
    solver = pursuit_solver(constraint, 5, 0.05)
    errors = trace(solver, 200, lambda p: distance(frame.apply(p.x), section))
    found = frame.apply(solver.x)
    bench.draw(
        "demanet_zhang_curvelets",
        observed=section * kept,
        recovered=found,
        log_error={"error": errors},
    )
    claim = "Curvelet interpolation, 47% of traces missing: error after 200 iterations"
    return Row(claim, "2.6%, on an exactly sparse section", f"{errors[-1]:.1%}", None)
