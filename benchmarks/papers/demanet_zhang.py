"""Basis pursuit. Matrices are drawn anew, so angles differ; the seismic section is simulated."""

import itertools

import numpy as np

from benchmarks.common import distance
from benchmarks.papers.bench import Row, observed_rate, trace
from smre_gpu import problems
from smre_gpu import solvers as s
from smre_gpu.problems.sparsity import pursuit_solver


def run(bench):
    curves = {}
    matrix, target, angle = instance(3, 40, 3)
    curves["example_1"] = {"plain": (errors := pursue(matrix, target, None, 1, 1))}
    yield rate_row("Example 1: cos(theta)", "0.9932", errors, np.cos(angle))

    matrix, target, angle = instance(5, 40, 3)
    curves["example_4"] = {
        f"relaxation {a}": pursue(matrix, target, None, 1, a) for a in (0.5, 1, 1.5)
    }
    rates = [observed_rate(errors) for errors in curves["example_4"].values()]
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
        yield rate_row(f"Example 5, {name}: {formula}", "", fifth[name], rate, double_root=True)
    c = 1 / (1 + s.best_pursuit_scaling(np.arccos(0.99985), 1))
    yield Row(
        "Example 7: best c for cos(theta) = 0.99985",
        "0.996549",
        f"{c:.4f}",
        abs(c - 0.996549) < 1e-3,
    )
    bench.draw("demanet_zhang_rates", **{f"log_{name}": curve for name, curve in curves.items()})
    yield interpolation(bench)


def instance(rows, columns, nonzeros):
    """The first Gaussian matrix for which basis pursuit gives a solution of that many entries."""
    for seed in itertools.count():
        rng = np.random.default_rng(seed)
        matrix = rng.normal(size=(rows, columns))
        target = matrix[:, :nonzeros] @ rng.uniform(1, 2, nonzeros)
        support = np.abs(problems.basis_pursuit(matrix, target, tol=1e-9, max_iter=20_000).x) > 1e-6
        if support.sum() == nonzeros:
            return matrix, target, s.principal_angle(matrix, support)


def pursue(matrix, target, alpha, scaling, relaxation):
    """The length of each step of y, which shrinks as its error does."""
    solver = pursuit_solver(s.AffineSet(matrix, target), alpha, scaling, relaxation)
    sizes = []
    while len(sizes) < 50_000 and (not sizes or sizes[-1] > 1e-12 * sizes[0]):
        before = solver.y
        solver.step()
        sizes.append(np.linalg.norm(solver.y - before))
    return np.array(sizes)


def rate_row(claim, paper, errors, predicted, double_root=False):
    """At the best c the eigenvalue is double, so the error is (a + b k) * rate**k; fit that."""
    rate = observed_rate(errors)
    if double_root:
        tail = errors[(errors < 1e-5 * errors[0]) & (errors > 1e-11 * errors[0])] ** 2
        k = np.arange(len(tail))

        def misfit(candidate):
            flattened = tail / candidate ** (2 * k)
            return np.std(np.polyval(np.polyfit(k, flattened, 2, w=1 / flattened), k) / flattened)

        rate = min(rate * np.linspace(0.95, 1.01, 1201), key=misfit)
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
    frame = s.Curvelets(section.shape)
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
