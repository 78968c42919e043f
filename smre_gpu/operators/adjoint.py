"""A test for one's own operators: with a wrong adjoint, a solver finds a wrong answer."""

import numpy as np

from smre_gpu.arrays import Array, Shape, inner, norm
from smre_gpu.backend.devices import backend_of
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Operator

_TRIALS = 3
_ROUNDINGS = 1000
"""A mismatch of this many rounding errors is the adjoint's fault."""


def check_adjoint(operator: Operator, like: Array = None) -> float:
    """Compare `<K x, y>` with `<x, K' y>` on random arrays, and return the relative mismatch.

    `like` sets the type and the device of `x`; by default it is real, double and on the host.

    Raises:
        InputError: The mismatch is more than rounding, or `adjoint` gives the wrong shape.

    >>> from smre_gpu.solvers import Differences
    >>> check_adjoint(Differences((5, 7))) < 1e-12
    True
    """
    like = np.zeros(0) if like is None else like
    rng, name, worst = np.random.default_rng(0), type(operator).__name__, 0.0

    def draw(shape: Shape, dtype: np.dtype[np.generic]) -> Array:
        real, imaginary = rng.normal(size=(2, *shape))
        return backend_of(like).asarray(real + 1j * imaginary if dtype.kind == "c" else real, dtype)

    for _ in range(_TRIALS):
        x = draw(operator.shape, like.dtype)
        mapped = operator.apply(x)
        y = draw(mapped.shape, mapped.dtype)
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise InputError(f"the adjoint of {name} gives the shape {back.shape}, not {x.shape}")
        # This is the usual size of either product, which a product of norms far overstates.
        scale = norm(mapped) + norm(back)
        worst = float(np.max([worst, abs(inner(mapped, y) - inner(x, back)) / (scale or 1)]))
    if not worst <= _ROUNDINGS * max(np.finfo(a.dtype).eps for a in (x, mapped, back)):
        raise InputError(f"the adjoint of {name} does not match its apply: it is {worst:.2g} off")
    return worst
