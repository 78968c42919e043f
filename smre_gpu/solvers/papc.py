"""The proximal alternating predictor-corrector method."""

import math

import numpy as np

from smre_gpu.core.arrays import Array, inner
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.primal_dual import Part, PrimalDual, splits_of
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import Split


class PAPC(PrimalDual):
    """Minimise `f(x) + sum g_i(K_i x)`, where `f` is the sum of the smooth terms of `x`.

    An iteration, which needs no linear solve, is::

        p   = x - tau * (grad f(x) + sum K_i' y_i)
        y_i = prox[sigma_i g_i*](y_i + sigma_i K_i p)
        x   = x - tau * (grad f(x) + sum K_i' y_i)

    It converges for `tau < 1 / L` and `tau * |sum sigma_i K_i' K_i| <= 1`, where `L` is the
    Lipschitz constant of `grad f` (Luke and Shefi). With no `tau` given, all steps are adapted.

    Parameters
    ----------
    problem : Problem
        The terms and the first guess.
    tau : float or None
        A fixed primal step.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> terms = [s.Term(s.SquaredDistance(np.array([3.0, 0.5]))), s.Term(s.L1Norm())]
    >>> s.solve(s.PAPC(s.Problem(terms, np.zeros(2)))).x.round(3) + 0
    array([2., 0.])
    """

    patience = 200

    def __init__(self, problem: Problem, *, tau: float | None = None) -> None:
        super().__init__(problem, adaptive=tau is None)
        self._smooth: list[Part] = [part for part in self.direct if part[0].smooth]
        self._rough: list[Part] = [part for part in self.direct if not part[0].smooth]
        self.lipschitz = sum(
            term.lipschitz() * splits[0].operator.squared_norm(self.x)
            for term, splits in self._smooth
        )
        if tau is not None and not (tau > 0 and tau * self.lipschitz < 1):
            raise InputError(f"tau must be positive and below 1 / L, where L = {self.lipschitz:g}")
        self._fixed_tau = tau
        self._bounds = self.bounds(self._rough)
        self._norms = {split: self._squared_norm(split, bound) for split, bound in self._bounds}
        self._predictor = self.x.copy()
        self.update_metric()

    def step(self) -> None:
        descend = self.backend.kernels.descend
        for term, splits in self._smooth:
            term.gradient_step(self.x, splits)
        if self._smooth:
            gradient = self.direct_adjoint(self._smooth)
            descend(gradient, None, self.x, self._predictor, self.tau, False)
        for term, splits in self._rough:
            term.dual_step(self._predictor, splits, 1.0)
        blurred = self.blur(self._predictor)
        for term, splits in self.blurred:
            term.dual_step(blurred, splits, 1.0)
        del blurred
        # This also leaves the next predictor, but for the gradient.
        descend(*self.force_parts(self._rough), self.x, self._predictor, self.tau, True)

    def fitted(self) -> Array:
        return self.blur(self.x)

    def start_over(self) -> None:
        super().start_over()
        self._predictor[...] = self.x

    def update_metric(self) -> None:
        if all(bound is not None for _, bound in self._bounds) and self._bounds:
            total: Array = sum(split.step * bound for split, bound in self._bounds)
            load = float(total.max())
        else:
            load = sum(split.step * size for split, size in self._norms.items())
        earlier = getattr(self, "tau", 1.0)
        self.tau: float = self._fixed_tau or 1 / max(load, self.lipschitz / 0.99)
        self._predictor[...] = self.x + (self._predictor - self.x) * (self.tau / earlier)
        for split in self._norms if load > 0 else ():
            split.step /= self.tau * load

    def primal_travel(self, change: Array) -> dict[Split, float]:
        length = inner(change, change)
        return {split: size * length for split, size in self._norms.items()}

    def state(self) -> list[Array]:
        """Copies of `x` and of each dual, for `h_distance`."""
        return [self.x.copy(), *(split.dual.copy() for split in self._norms)]

    def h_distance(self, other: list[Array]) -> float:
        """The distance to another `state` in the norm in which fixed steps contract.

        Its square is `|x|**2 / tau + sum |y_i|**2 / sigma_i - tau * |sum K_i' y_i|**2`.
        """
        x, *duals = (mine - theirs for mine, theirs in zip(self.state(), other, strict=True))
        square, force = inner(x, x) / self.tau, 0 * x
        for split, dual in zip(self._norms, duals, strict=True):
            square += inner(dual, dual) / split.step
            back = split.operator.adjoint(dual)
            behind_blur = self.problem.blur is not None and split in splits_of(self.blurred)
            force += self.problem.blur.adjoint(back) if self.problem.blur and behind_blur else back
        return math.sqrt(max(square - self.tau * inner(force, force), 0))

    def _squared_norm(self, split: Split, bound: Array | None) -> float:
        if bound is not None:
            return float(bound.max())
        blur = self.problem.blur if split in splits_of(self.blurred) else None
        return split.operator.squared_norm(self.x) * (blur.squared_norm(self.x) if blur else 1)


def papc_best_step(lipschitz: float, operator_condition: float, function_condition: float) -> float:
    """The step of PAPC that minimises Luke and Shefi's bound on the rate.

    Parameters
    ----------
    lipschitz : float
        The Lipschitz constant `L` of the smooth term's gradient.
    operator_condition : float
        The condition number of `K K'`.
    function_condition : float
        That of the smooth term, `L / mu`.

    Returns
    -------
    float
        The primal step `tau`.

    Examples
    --------
    >>> from smre_gpu.solvers import papc_best_step
    >>> round(papc_best_step(1, 1, 1), 2)
    0.57
    """
    a, f = operator_condition, function_condition
    if not (lipschitz > 0 and a >= 1 and f >= 1):
        raise InputError("need a positive Lipschitz constant and condition numbers of at least 1")
    return float(1 / (np.roots([1, -(1 + a / (2 * f)), -a, a]).real.max() * lipschitz))


def papc_rate_bound(
    tau: float, lipschitz: float, operator_condition: float, function_condition: float
) -> float:
    """Luke and Shefi's bound on the linear rate of PAPC.

    Parameters
    ----------
    tau : float
        The primal step.
    lipschitz : float
        The Lipschitz constant `L` of the smooth term's gradient.
    operator_condition : float
        The condition number of `K K'`.
    function_condition : float
        That of the smooth term, `L / mu`.

    Returns
    -------
    float
        The factor by which each iteration at least shrinks the H-distance to the solution.

    Examples
    --------
    >>> from smre_gpu import solvers as s
    >>> round(s.papc_rate_bound(0.5, 1, 1, 1), 3)
    0.875
    """
    a, f, t = operator_condition, function_condition, tau * lipschitz
    # The bound is the smaller of a rising and a falling function of a free parameter, so it is best
    # where they meet: (1 - 1 / free) * (1 - t) / a = t / (f * (free * a * t**2 + 1)).
    scale = f * (1 - t) / a
    free = np.roots([scale * a * t**2, scale * (1 - a * t**2) - t, -scale]).real.max()
    return float((1 + (1 - 1 / free) * (1 - t) / a) ** -0.5)
