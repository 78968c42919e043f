"""The rivals in `benchmarks.speed`: Richardson-Lucy, and other ways to the conservative estimate.

That problem is periodic, with unit Gaussian noise, sides 1 to 3 and no sign constraint. Each rival
gets a deadline, and returns its seconds and whether it reached 1% by then.
"""

import itertools
import multiprocessing
import os
import time
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import sparse

import smre_gpu
from benchmarks.common import distance
from smre_gpu.backend.pixels import wrapped_kernel
from smre_gpu.simulate import simulate
from smre_gpu.solvers.exact_penalty import window_matrix

SIDES = (1, 2, 3)
THRESHOLD = 4.5


@dataclass
class Task:
    size: int

    def __post_init__(self):
        self.shape = (self.size, self.size)
        self.psf = smre_gpu.psf.from_fwhm(2.8, profile="gaussian")[2:-2, 2:-2]
        self.psf /= self.psf.sum()
        wrapped = np.zeros(self.shape, np.float32)
        wrapped[:7, :7] = self.psf
        self.kernel = np.roll(wrapped, (-3, -3), (0, 1))
        self.transfer = scipy.fft.rfft2(self.kernel)
        truth = simulate("mixed", self.shape, self.psf, peak=25, seed=1).truth
        noise = np.random.default_rng(1).normal(size=self.shape)
        self.data = (self.blur(truth) + noise).astype(np.float32)
        self.windows = window_matrix(self.shape, SIDES)
        self.solution = self.ours(1e-3).image

    def ours(self, tol=1e-2):
        return smre_gpu.deconvolve(
            self.data,
            self.psf,
            estimate="conservative",
            noise=smre_gpu.Gaussian(1),
            windows=SIDES,
            threshold=THRESHOLD,
            nonnegative=False,
            boundary="periodic",
            device="cpu",
            tol=tol,
        )

    def blur(self, x, adjoint=False):
        transfer = self.transfer.conj() if adjoint else self.transfer
        return scipy.fft.irfft2(scipy.fft.rfft2(x, workers=-1) * transfer, self.shape, workers=-1)

    def miss(self, x):
        """The larger of the relative error and the violation."""
        x = x.reshape(self.shape)
        worst = np.abs(self.windows @ (self.blur(x) - self.data).ravel()).max()
        return max(distance(x, self.solution), worst / THRESHOLD - 1)

    def race(self, iterates, deadline):
        """Time an endless iteration, leaving out the time to judge it."""
        spent = 0.0
        while True:
            started = time.perf_counter()
            *_, x = itertools.islice(iterates, 10)
            spent += time.perf_counter() - started
            if (arrived := self.miss(x) <= 0.01) or spent > deadline:
                return spent, arrived

    def tuned(self, method, steps, iterations=400):
        """The step at which a method gets furthest."""
        return min(
            steps,
            key=lambda step: self.miss(
                next(itertools.islice(method(self, step), iterations, None))
            ),
        )


def paper_papc(task, tau):
    """Luke and Shefi's PAPC as printed: one dual image for each shifted tiling of each side."""
    n, data = task.size, task.data
    tilings = [(side, *shift) for side in SIDES for shift in np.ndindex(side, side)]
    duals = [np.zeros_like(data) for _ in tilings]
    x, force, sigma = data.copy(), np.zeros_like(data), 1 / (tau * len(tilings))
    while True:
        gradient = 4 * x - sum(np.roll(x, k, axis) for k in (1, -1) for axis in (0, 1))
        residual = task.blur(x - tau * (gradient + force)) - data
        for (side, top, left), dual in zip(tilings, duals, strict=True):
            rows, columns = (n - top) // side, (n - left) // side
            box = slice(top, top + rows * side), slice(left, left + columns * side)
            moved = dual[box] + sigma * residual[box]
            means = sum(moved[i::side, j::side] for i, j in np.ndindex(side, side)) / side**2
            means -= np.clip(means, -sigma * THRESHOLD / side, sigma * THRESHOLD / side)
            for i, j in np.ndindex(side, side):
                dual[box][i::side, j::side] = means
        force = task.blur(sum(duals), adjoint=True)
        x = x - tau * (gradient + force)
        yield x


def pyproximal_primal_dual(task, tau):
    os.environ["CUPY_PYLOPS"] = "0"  # Otherwise it would look for a GPU.
    import pylops
    import pyproximal
    from pyproximal.optimization.cls_primaldual import PrimalDual

    count = task.data.size
    blur = pylops.FunctionOperator(
        lambda x: task.blur(x.reshape(task.shape)).ravel(),
        lambda y: task.blur(y.reshape(task.shape), adjoint=True).ravel(),
        count,
        count,
    )
    gradient = _gradient(task)
    stacked = pylops.VStack([pylops.MatrixMult(gradient), pylops.MatrixMult(task.windows) @ blur])
    sums = task.windows @ task.data.ravel()
    parts = [pyproximal.L2(), pyproximal.Box(sums - THRESHOLD, sums + THRESHOLD)]
    functions = pyproximal.VStack(parts, nn=[gradient.shape[0], len(sums)])
    solver = PrimalDual()
    squared_norm = sum(side**2 for side in SIDES)
    anywhere, start = pyproximal.Box(), task.data.ravel().astype(float)
    state = solver.setup(anywhere, functions, stacked, start, tau, 0.99 / (tau * squared_norm))
    while True:
        state = solver.step(*state)
        yield state[0]


def conic(task, solver, deadline):
    """The solver's own time, at the loosest of its tolerances that gives 1%.

    It runs in a child process, since a solver's time limit does not interrupt a factorisation.
    """
    context = multiprocessing.get_context("spawn")
    for tol in (1e-2, 1e-3, 1e-4):
        inbox, outbox = context.Pipe(duplex=False)
        child = context.Process(target=_solve_conic, args=(task, solver, tol, outbox))
        child.start()
        outbox.close()
        try:
            inbox.recv()
            # The margin is for handing the matrices over, which is not the solver's time.
            if not inbox.poll(1.5 * deadline + 2):
                return deadline, False
            seconds, x = inbox.recv()
        finally:
            child.kill()
            child.join()
        if arrived := x is not None and task.miss(x) <= 0.01:
            break
    return seconds, arrived


def _solve_conic(task, solver, tol, outbox):
    import cvxpy as cp

    taps = np.argwhere(task.kernel)
    blur = sum(task.kernel[i, j] * _shift(task, -i, -j) for i, j in taps)
    x, residual = cp.Variable(task.data.size), cp.Variable(task.data.size)
    sums = task.windows @ residual
    constraints = [residual == blur @ x - task.data.ravel(), sums <= THRESHOLD, sums >= -THRESHOLD]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(_gradient(task) @ x) / 2), constraints)
    names = ("eps_abs", "eps_rel") if solver == "OSQP" else ("tol_gap_rel", "tol_feas")
    matrices, chain, inverse = problem.get_problem_data(solver)
    outbox.send("compiled")
    solution = chain.solve_via_data(problem, matrices, solver_opts=dict.fromkeys(names, tol))
    problem.unpack_results(solution, chain, inverse)
    outbox.send((problem.solver_stats.solve_time, x.value))


def _shift(task, down, across):
    index = np.arange(task.data.size)
    columns = np.roll(index.reshape(task.shape), (-down, -across), (0, 1)).ravel()
    return sparse.csr_array((np.ones(index.size), (index, columns)))


def _gradient(task):
    return sparse.vstack(
        [_shift(task, *move) - _shift(task, 0, 0) for move in ((1, 0), (0, 1))]
    ).tocsr()


def threaded_richardson_lucy(image, psf, iterations=50):
    """In float32 on every core, with its transfer function cached and no array made but by FFTs."""
    sides = zip(image.shape, psf.shape, strict=True)
    shape = [scipy.fft.next_fast_len(n + k // 2, real=True) for n, k in sides]
    transfer = scipy.fft.rfftn(wrapped_kernel(psf, shape, np.float32))
    data, adjoint = np.zeros(shape, np.float32), transfer.conj()
    data[frame := tuple(map(slice, image.shape))] = image

    def blurred(values, gain):
        spectrum = scipy.fft.rfftn(values, workers=-1)
        spectrum *= gain
        spectrum = scipy.fft.ifftn(spectrum, axes=range(psf.ndim - 1), overwrite_x=True, workers=-1)
        return scipy.fft.irfft(spectrum, shape[-1], workers=-1)

    x = np.full_like(data, image.mean())
    for _ in range(iterations):
        fitted = blurred(x, transfer)
        fitted += 1e-3
        x *= blurred(np.divide(data, fitted, out=fitted), adjoint)
    return x[frame]
