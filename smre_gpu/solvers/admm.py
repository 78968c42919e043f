"""The alternating direction method of multipliers on a sum of terms.

It keeps only duals. It then takes the same dual step as PAPC, so one fused kernel for each term
serves both, and a penalty can change without rescaling any state.
"""

import math

from smre_gpu.core.arrays import Array, inner
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.convolution import Convolution
from smre_gpu.solvers.linear import conjugate_gradients
from smre_gpu.solvers.primal_dual import PrimalDual, splits_of
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import Split


class ADMM(PrimalDual):
    """Minimise `sum g_i(K_i x)`, with a penalty `r_i` and a dual `y_i` for each term.

    With `M = sum r_i K_i' K_i` and a relaxation `a` between 0 and 2, an iteration is::

        z_i = prox[r_i g_i*](y_i + r_i K_i x)
        x   = x - a * inverse(M) sum K_i' (2 z_i - y_i)
        y_i = y_i + a * (z_i - y_i)

    This is relaxed ADMM (Eckstein and Bertsekas, 1992) with its split variables eliminated. It also
    converges for any larger `M`, so an operator that is part of a convolution, such as a list of
    windows, enters through that convolution and the linear step stays one division of spectra.
    Other operators are handled by conjugate gradients.

    Parameters
    ----------
    problem : Problem
        The terms and the first guess.
    relaxation : float
        Between 0 and 2, where 1 is none.
    adaptive : bool
        Whether the penalties are balanced as it goes.
    resume : ADMM or None
        An earlier solver of a like problem, whose state it takes up.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> terms = [s.Term(s.SquaredDistance(np.array([3.0, 0.5]))), s.Term(s.L1Norm())]
    >>> s.solve(s.ADMM(s.Problem(terms, np.zeros(2)))).x.round(3) + 0
    array([2., 0.])
    """

    patience = 40
    longest_stride = 25

    def __init__(
        self,
        problem: Problem,
        *,
        relaxation: float = 1.8,
        adaptive: bool = True,
        resume: "ADMM | None" = None,
    ) -> None:
        """`resume` lends its duals; its terms must have the shapes of this problem's first ones."""
        if not 0 < relaxation < 2:
            raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
        super().__init__(problem, adaptive)
        self.relaxation = relaxation
        self._fitted = self.blur(self.x)
        self._bounds = self.bounds(self.direct)
        self._spectral = all(bound is not None for _, bound in self._bounds)
        if self._spectral:
            # Spectra are kept divided by the pixel count, as `irfft` does not divide.
            self._estimate = self._rfft(self.x) / math.prod(self.shape)
            self._force = self.backend.xp.zeros_like(self._estimate)
        else:
            self._force = self.backend.xp.zeros_like(self.x)
        if resume is not None:
            mine, theirs = (splits_of(s.direct + s.blurred) for s in (self, resume))
            for split, other in zip(mine, theirs, strict=False):
                split.dual = other.dual
            self._force = resume._force
        self.update_metric()

    def step(self) -> None:
        self._iterate(self.relaxation)

    def step_before_check(self) -> None:
        # Over-relaxed iterates swing about the solution; a plain step lands between the swings.
        self._iterate(1.0)

    def fitted(self) -> Array:
        return self._fitted

    def start_over(self) -> None:
        super().start_over()
        self._fitted = self.blur(self.x)
        self._force.fill(0)
        if self._spectral:
            self._estimate = self._rfft(self.x) / math.prod(self.shape)

    def update_metric(self) -> None:
        if self._spectral:
            xp = self.backend.xp
            metric = xp.zeros(self._estimate.shape[-len(self.shape) :], self.x.dtype)
            for split, bound in self._bounds:
                metric += split.step * bound
            # What no term sees stays as it started.
            metric = xp.where(metric > 0, metric * math.prod(self.shape), math.inf)
            self._inverse_metric = 1 / metric

    def primal_travel(self, change: Array) -> dict[Split, float]:
        if not self._spectral:
            return {split: inner(mapped, mapped) for split, mapped in self._map(change)}
        spectrum = self._rfft(change)
        power = spectrum.real**2 + spectrum.imag**2
        power[..., 1 : (self.shape[-1] + 1) // 2] *= 2  # This counts the half that is not stored.
        return {s: inner(power, bound) / math.prod(self.shape) for s, bound in self._bounds}

    def _iterate(self, relaxation: float) -> None:
        for term, splits in self.direct:
            term.dual_step(self.x, splits, relaxation)
        for term, splits in self.blurred:
            term.dual_step(self._fitted, splits, relaxation)
        if self._spectral:
            self._divide_spectra(relaxation)
        else:
            self._solve_iteratively(relaxation)

    def _divide_spectra(self, relaxation: float) -> None:
        blur = self.problem.blur
        if not (isinstance(blur, Convolution) and self.blurred):
            force = self._rfft(self._whole_force())
            self._estimate -= self._inverse_metric * (2 * force + (relaxation - 2) * self._force)
            self._force = force
            self.x = self.backend.irfft(self._estimate.copy(), self.shape)
            self._fitted = self.blur(self.x)
            return
        self.x = self._fitted = None  # They are freed before the FFT allocates.
        direct = self._rfft(self.direct_adjoint(self.direct))
        blurred = self._rfft(self.blurred_adjoint())
        self.backend.kernels.spectral_step(
            direct,
            blurred,
            blur.transfer(self._inverse_metric),
            self._inverse_metric,
            self._force,
            self._estimate,
            relaxation,
        )
        self.x = self.backend.irfft(direct, self.shape)
        self._fitted = self.observed(self.backend.irfft(blurred, self.shape))

    def _solve_iteratively(self, relaxation: float) -> None:
        force = self._whole_force().copy()
        pull = 2 * force + (relaxation - 2) * self._force
        self.x = self.x - conjugate_gradients(self._apply_metric, pull)
        self._force = force
        self._fitted = self.blur(self.x)

    def _whole_force(self) -> Array:
        first, second = self.force_parts(self.direct)
        return first if second is None else self.backend.xp.add(first, second, out=self._direct_sum)

    def _apply_metric(self, x: Array) -> Array:
        blur, direct = self.problem.blur, splits_of(self.direct)
        total = self.backend.xp.zeros_like(x)
        for split, mapped in self._map(x):
            back = split.step * split.operator.adjoint(mapped)
            total += back if blur is None or split in direct else blur.adjoint(back)
        return total

    def _map(self, x: Array) -> list[tuple[Split, Array]]:
        blurred = x if self.problem.blur is None else self.problem.blur.apply(x)
        return [(split, split.operator.apply(x)) for split in splits_of(self.direct)] + [
            (split, split.operator.apply(blurred)) for split in splits_of(self.blurred)
        ]

    def _rfft(self, image: Array) -> Array:
        return self.backend.rfft(image, len(self.shape))
