"""Restoration problems written out for CVXPY, sharing no code with the package."""

import itertools
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import ndimage, sparse

SHAPES = {1: ((30,), (4,)), 2: ((8, 9), (2, 4)), 3: ((4, 4, 5), (2, 2, 4))}
SIDES = (1, 2, 3)
HUBER_DELTA = 4.0


def shift(shape, offset):
    """The matrix that reads each pixel's neighbour at `offset`, wrapping around."""
    index = np.arange(np.prod(shape)).reshape(shape)
    columns = np.roll(index, np.negative(offset), range(len(shape))).ravel()
    return sparse.csr_array((np.ones(index.size), (index.ravel(), columns)))


def difference(shape, taps, periodic):
    matrix = sum(weight * shift(shape, offset) for offset, weight in taps)
    places = np.indices(shape).reshape(len(shape), -1).T
    inside = np.all([(places + o >= 0) & (places + o < shape) for o, _ in taps], axis=(0, 2))
    return matrix if periodic else sparse.diags_array(1.0 * inside) @ matrix


def differences(shape, order, periodic):
    units = np.eye(len(shape), dtype=int)
    if order == 1:
        return [difference(shape, [(a, 1), (0 * a, -1)], periodic) for a in units]
    pure = [[(a, 1), (0 * a, -2), (-a, 1)] for a in units]
    mixed = [
        [(o, s * np.sqrt(2)) for o, s in ((a + b, 1), (a, -1), (b, -1), (0 * a, 1))]
        for a, b in itertools.combinations(units, 2)
    ]
    return [difference(shape, taps, periodic) for taps in pure + mixed]


def window_matrix(shape, side):
    matrix = sparse.eye_array(1)
    for n in shape:
        k = min(side, n)
        matrix = sparse.kron(matrix, sum(sparse.eye_array(n - k + 1, n, k=j) for j in range(k)))
    return matrix.tocsr()


@dataclass
class Case:
    """A small image with a lopsided, even-sized PSF."""

    ndim: int
    poisson: bool
    periodic: bool = True
    threshold: float = 2.6
    sigma: float = 2.0
    background: float = 1.5
    seed: int = 0

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, self.ndim])
        self.shape, size = SHAPES[self.ndim]
        self.psf = rng.uniform(0.05, 0.4, size)
        self.psf[tuple(k // 2 for k in size)] = 0.4 * self.psf.size
        self.psf /= self.psf.sum()
        self.grid = self.shape if self.periodic else tuple(np.add(self.shape, size) - 1)
        before = (0,) * self.ndim if self.periodic else [(k - 1) // 2 for k in size]
        box = tuple(slice(a, a + n) for a, n in zip(before, self.shape, strict=True))
        self.frame = np.arange(np.prod(self.grid)).reshape(self.grid)[box].ravel()
        centre = np.array(size) // 2
        blur = sum(w * shift(self.grid, centre - i) for i, w in np.ndenumerate(self.psf))
        self.blur = blur[self.frame]
        waves = np.sin(np.indices(self.grid).sum(axis=0) * 0.6)
        truth = 8 + 40 * (waves > 0.2) + 50 * (rng.random(self.grid) < 0.08)
        mean = (self.blur @ truth.ravel() + self.background).reshape(self.shape)
        self.image = rng.poisson(mean) if self.poisson else rng.normal(mean, self.sigma)

    def limits(self, sums, pixels):
        if not self.poisson:
            reach = self.threshold * self.sigma * np.sqrt(pixels)
            return sums - reach, sums + reach
        few, more, z = np.maximum(sums, 1e-9), sums + 1, self.threshold
        low = few * np.maximum(1 - 1 / (9 * few) - z / (3 * np.sqrt(few)), 0) ** 3
        return low, more * (1 - 1 / (9 * more) + z / (3 * np.sqrt(more))) ** 3

    def roughness(self, x, name):
        if name == "l2":
            return cp.sum_squares(x) / 2, []
        order = 2 if name in ("hessian", "curvature") else 1
        field = cp.vstack([d @ x for d in differences(self.grid, order, self.periodic)])
        if name == "quadratic":
            return cp.sum_squares(field) / 2, []
        if name == "huber":
            core = cp.Variable(field.shape)
            return cp.sum_squares(core) / (2 * HUBER_DELTA) + cp.sum(
                cp.norm(field - core, axis=0)
            ), []
        if name == "curvature":
            bound = cp.Variable(x.size)
            cone = cp.vstack([np.sqrt(2) * field, cp.reshape(x - bound, (1, x.size), order="C")])
            return cp.sum(bound), [cp.SOC(x + bound, cone, axis=0)]
        return cp.sum(cp.norm(field, axis=0)), []

    def margin_spring(self, x):
        """Outside the frame, the sharp estimate is held near the smoothed edge of the data."""
        if self.periodic:
            return 0
        box = (1, 3, 3)[-self.ndim :]
        sums = [np.array([self.image, np.ones(self.shape)], float)]
        for _ in range(3):
            sums.append(ndimage.uniform_filter(sums[-1], (1, *box), mode="constant"))
        once, thrice = (total / count for total, count in sums[1::2])
        variance = self.sigma**2
        if self.poisson:
            variance = np.average(once, weights=np.abs(once - self.background) + 1e-4)
        widths = [((k - 1) // 2, k // 2) for k in self.psf.shape]
        guess = np.pad(np.maximum(thrice - self.background, 0), widths, "edge").ravel()
        outside = np.setdiff1d(np.arange(x.size), self.frame)
        return 0.1 / (2 * variance) * cp.sum_squares(x[outside] - guess[outside])

    def solve(self, name, strength=None, fixed=None, slack=0.0):
        """The specimen in the frame and the objective; with `fixed`, near that specimen."""
        x, data = cp.Variable(int(np.prod(self.grid))), self.image.ravel().astype(float)
        fitted = self.blur @ x + self.background
        objective, constraints = self.roughness(x, name)
        if strength is not None:
            misfit = cp.sum_squares(fitted - data) / (2 * self.sigma**2)
            objective = strength * objective + (
                cp.sum(cp.kl_div(data, fitted)) if self.poisson else misfit
            )
            objective += self.margin_spring(x)
        for side in SIDES:
            sums = window_matrix(self.shape, side)
            low, high = self.limits(sums @ data, sums.sum(axis=1))
            give = slack * (high - low) / 2
            constraints += [sums @ fitted >= low - give, sums @ fitted <= high + give]
        if fixed is not None:
            constraints.append(x[self.frame] == fixed.ravel())
        problem = cp.Problem(cp.Minimize(objective), [*constraints, x >= 0])
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert problem.status.startswith("optimal"), problem.status
        return x.value[self.frame].reshape(self.shape), problem.value


def optimum(objective, variable, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return variable.value
