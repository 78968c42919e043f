"""PAPC. The signals and the STED images are simulated; the originals are not public."""

import numpy as np

import smre_gpu
from benchmarks.common import distance, timed
from benchmarks.papers.bench import Row, observed_rate, steps_and_bumps, trace
from smre_gpu import solvers as s
from smre_gpu.simulate import simulate

PSF = smre_gpu.psf.from_fwhm(3, profile="gaussian")
SIGMA = 0.07 / 4.5


def run(bench):
    best = s.papc_best_step(1, 1, 1)
    yield Row(
        "Best step at unit condition numbers",
        "0.57 / L",
        f"{best:.3f} / L",
        round(best, 2) == 0.57,
        True,
    )
    yield from total_variation(bench)
    yield from levels(bench)
    yield from quadratic_and_huber(bench)
    yield from full_size(bench)


def h_steps(solver, iterations):
    sizes = []
    for _ in range(iterations):
        before = solver.state()
        solver.step()
        sizes.append(solver.h_distance(before))
    return np.array(sizes)


def total_variation(bench):
    truth = steps_and_bumps(256)
    noisy = truth + 0.03 * np.random.default_rng(0).normal(size=256)
    dirichlet = s.Matrix(np.eye(256, k=1) - np.eye(256))
    problem = s.Problem(
        [s.Term(s.SquaredDistance(noisy)), s.Term(s.L1Norm(0.05), dirichlet)], noisy
    )
    curves, growth = {}, -np.inf
    for tau, stated in ((0.05, 0.96), (0.9, 0.985)):
        curves[f"step {tau}"] = steps = h_steps(s.PAPC(problem, tau=tau), 220)
        yield Row(
            f"1D TV, n = 256: rate at step {tau}", f"{stated}", f"{observed_rate(steps):.3f}", None
        )
        limit = s.PAPC(problem, tau=tau)
        s.solve(limit, tol=1e-12)
        distances = trace(
            s.PAPC(problem, tau=tau), 220, lambda p, end=limit: p.h_distance(end.state())
        )
        growth = max(growth, np.diff(distances).max())
    small, large = map(observed_rate, curves.values())
    yield Row(
        "The smaller step converges faster",
        "yes",
        f"{small:.3f} against {large:.3f}",
        small < large,
    )
    yield Row(
        "The H-distance to the solution never grows",
        "never",
        f"largest change {growth:.1e}",
        growth <= 1e-12,
        True,
    )
    bench.draw(
        "luke_shefi_tv", signal={"noisy": noisy, "restored": limit.x}, log_step_in_H_norm=curves
    )


def levels(bench):
    truth = steps_and_bumps(512)
    noisy = truth + 0.02 * np.random.default_rng(0).normal(size=512)
    count = sum(s.WindowSums((512,), side).apply(noisy).size for side in range(1, 11))
    yield Row("Windows for n = 512 and 10 levels", "5075", str(count), count == 5075, True)
    restored = {
        f"{count} level(s)": smre_gpu.denoise(
            noisy,
            estimate="conservative",
            noise=smre_gpu.Gaussian(0.02),
            windows=range(1, count + 1),
            threshold=3 * 0.93 ** np.arange(count),
            nonnegative=False,
            solver="papc",
            dtype="float64",
            tol=1e-3,
        ).image
        for count in (1, 10)
    }
    one, ten = (distance(image, truth) for image in restored.values())
    yield Row(
        "10 levels (factor 0.93) beat one",
        "by eye",
        f"error {ten:.1%} against {one:.1%}",
        ten < one,
    )
    bench.draw("luke_shefi_levels", data={"noisy": noisy}, restored={"truth": truth, **restored})


def sted_image(size):
    """Periodic, like the blur that is inverted, and with noise that the limit of 0.07 covers."""
    truth = simulate("filaments", (size, size), PSF, peak=1, seed=2).truth
    return s.Convolution(PSF, truth.shape).apply(truth) + SIGMA * np.random.default_rng(0).normal(
        size=truth.shape
    )


def quadratic_and_huber(bench):
    data, rates, panels, curves = sted_image(64), {}, {}, {}
    windows = []
    for side in (1, 2, 3):
        sums = s.WindowSums(data.shape, side)
        observed = sums.apply(data)
        windows.append(
            s.Term(s.Bounds(observed - 0.07 * side, observed + 0.07 * side), sums, side**-2)
        )
    for name, function in (("quadratic", s.SquaredDistance()), ("Huber", s.HuberNorm(0.25))):
        smooth = s.Term(function, s.Differences(data.shape))
        solver = s.PAPC(
            s.Problem([smooth], data, windows, s.Convolution(PSF, data.shape)), tau=0.02
        )
        curves[name] = h_steps(solver, 800)
        rates[name], panels[name] = observed_rate(curves[name]), solver.x
    ours = "{quadratic:.4f} against {Huber:.4f}".format(**rates)
    yield Row(
        "64 x 64: quadratic converges faster than Huber",
        "0.9962 against 0.9993",
        ours,
        rates["quadratic"] < rates["Huber"],
    )
    bench.draw("luke_shefi_huber", data=data, **panels, log_step_in_H_norm=curves)


def full_size(bench):
    size = 256 if bench.quick else 1024
    data = sted_image(size)
    options = {
        "noise": smre_gpu.Gaussian(SIGMA),
        "windows": (1, 2, 3),
        "solver": "papc",
        "boundary": "periodic",
    }
    seconds, result = timed(
        lambda: smre_gpu.deconvolve(data, PSF, estimate="conservative", **options)
    )
    ours = f"{seconds:.0f} s to 1%, {result.iterations} iterations, at 90% confidence"
    yield Row(
        f"{size} x {size} with 3 levels",
        "under an hour at 1024 x 1024",
        ours,
        result.converged and seconds < 3600,
    )
    bench.draw("luke_shefi_full", data=data, restored=result.image)
