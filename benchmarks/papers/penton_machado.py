"""PMM against ADMM. scikit-image's camera, grass and moon stand in for Lena, Baboon and Man."""

import numpy as np

from benchmarks.common import distance
from benchmarks.papers.bench import Row, bundled, trace
from smre_gpu import solvers as s
from smre_gpu.problems import split_problem

# Picture, weight, relaxation, noise variance, then the paper's iterations for PMM and for ADMM.
TABLE_1 = [
    ("camera", 20, 1, 0.02, 13, 17),
    ("camera", 20, 1.5, 0.02, 12, 14),
    ("camera", 50, 1, 0.06, 19, 21),
    ("camera", 50, 1.5, 0.06, 17, 18),
    ("grass", 50, 1, 0.02, 20, 21),
    ("grass", 50, 1.5, 0.02, 19, 19),
    ("grass", 20, 1, 0.06, 15, 21),
    ("grass", 20, 1.5, 0.06, 13, 15),
    ("moon", 50, 1, 0.02, 24, 24),
    ("moon", 50, 1.5, 0.02, 21, 22),
    ("moon", 20, 1, 0.06, 16, 21),
    ("moon", 20, 1.5, 0.06, 13, 16),
    ("moon", 50, 1, 0.06, 21, 24),
]
TABLE_3 = [
    ("moon", 20, 1, 0.03, 98, 114),
    ("moon", 20, 1.8, 0.03, 71, 79),
    ("camera", 40, 1, 0.04, 248, 289),
    ("camera", 40, 1.5, 0.04, 184, 418),
    ("grass", 20, 1, 0.01, 137, 148),
    ("grass", 20, 1.3, 0.01, 101, 170),
]
TABLE_3_SENSING = [(0.8, 193, 273), (1, 160, 160), (1.3, 140, 229), (1.6, 138, 338)]
METHODS = {"PMM": s.PMM, "ADMM": s.TwoBlockADMM}
MOST_ITERATIONS = 2000


def run(bench):
    size = 128 if bench.quick else 512
    for table, rows, done in ((1, TABLE_1, small_step), (3, TABLE_3, small_dual_residual)):
        for picture, weight, relaxation, variance, *paper in rows:
            noise = np.sqrt(variance) * np.random.default_rng(0).normal(size=(size, size))
            noisy = 255 * np.clip(bundled(picture, size) + noise, 0, 1)
            variation = s.Term(s.L1Norm(weight), s.Differences(noisy.shape))
            problem = split_problem(s.Term(s.SquaredDistance(noisy)), variation, noisy)
            claim = f"Table {table}, {picture}, weight {weight}, relaxation {relaxation}"
            claim += f", variance {variance}"
            yield compare(claim, problem, relaxation, done, paper)
            if (table, picture, weight, relaxation) == (1, "camera", 50, 1.5):
                draw(bench, "penton_machado_tv", problem, noisy, 50)

    truth = bundled("shepp_logan_phantom", 128 if bench.quick else 256)
    mask = np.random.default_rng(0).random(truth.shape) < 0.25
    mask[0, 0] = True  # Total variation cannot tell the mean.
    sampling = s.FourierSamples(mask)
    fidelity = s.Term(s.SquaredDistance(sampling.apply(truth), 500), sampling)
    problem = split_problem(
        fidelity, s.Term(s.L1Norm(), s.Differences(mask.shape, boundary="periodic")), truth
    )
    for relaxation, *paper in TABLE_3_SENSING:
        yield compare(
            f"Table 3, Shepp-Logan, relaxation {relaxation}",
            problem,
            relaxation,
            small_dual_residual,
            paper,
        )
    found = draw(
        bench, "penton_machado_sensing", problem, sampling.adjoint(sampling.apply(truth)), 300
    )
    error = distance(found, truth)
    yield Row(
        "Shepp-Logan is recovered from 25% of its Fourier samples",
        "by eye",
        f"error {error:.1%}",
        error < 0.05,
    )


def small_step(solver, before):
    return distance(before, solver.x) <= 1e-3


def small_dual_residual(solver, before):
    return solver.dual_residual() / solver.x.size <= 1e-6


def compare(claim, problem, relaxation, done, paper):
    counts = []
    for method in METHODS.values():
        solver, count, moving = method(problem, 1, relaxation), 0, False
        while count < MOST_ITERATIONS:
            before, count = solver.x, count + 1
            solver.step()
            if moving and done(solver, before):
                break
            moving |= not done(solver, before)  # ADMM's dual residual starts at zero.
        counts.append(count)
    text = "{} against {}".format
    return Row(
        f"{claim}: PMM takes no more iterations",
        text(*paper),
        text(*counts),
        counts[0] <= counts[1],
    )


def draw(bench, name, problem, data, iterations):
    solvers = {label: method(problem, 1, 1.5) for label, method in METHODS.items()}
    curves = {
        label: trace(solver, iterations, lambda p: (p.primal_residual(), p.dual_residual()))[1:].T
        for label, solver in solvers.items()
    }
    primal, dual = ({label: pair[k] for label, pair in curves.items()} for k in (0, 1))
    bench.draw(
        name, data=data, PMM=solvers["PMM"].x, log_primal_residual=primal, log_dual_residual=dual
    )
    return solvers["PMM"].x
