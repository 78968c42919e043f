"""Problems of the form: minimise `f(u) + g(v)` subject to `M u + C v = d`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from smre_gpu.arrays import Array, Shape
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Identity, Operator
from smre_gpu.solvers.linear import Method, NormalEquations
from smre_gpu.terms.base import Term
from smre_gpu.terms.functions import Function, SquaredDistance, require_positive


class Block(ABC):
    """One of the two functions, with its operator in the constraint."""

    operator: Operator

    @abstractmethod
    def minimize(self, target: Array, penalty: float) -> Array:
        """The minimiser of the function plus `penalty / 2 * |operator x - target|**2`."""


class ProxBlock(Block):
    """Any function with a prox, entering the constraint as `factor * x`."""

    def __init__(self, function: Function, shape: Shape, factor: float = -1.0) -> None:
        require_positive("the size of a block's factor", abs(factor))
        self.function, self.factor = function, factor
        self.operator = Identity(shape, factor)

    def minimize(self, target: Array, penalty: float) -> Array:
        return self.function.prox(target / self.factor, 1 / (penalty * self.factor**2))


class QuadraticBlock(Block):
    """A sum of `SquaredDistance` terms, entering the constraint through any operator.

    `method` and `tol` are those of the linear step: by FFT, DCT or conjugate gradients.
    """

    def __init__(
        self,
        terms: list[Term],
        operator: Operator,
        method: Method = "auto",
        tol: float | None = None,
    ) -> None:
        self.operator, self._method, self._tol = operator, method, tol
        self._parts: list[tuple[float, Operator]] = []
        self._pull: Array = 0
        for term in terms:
            if not isinstance(distance := term.function, SquaredDistance):
                raise InputError(f"a quadratic block cannot hold {type(distance).__name__}")
            own = term.operator or Identity(operator.shape)
            self._parts.append((distance.weight, own))
            if hasattr(distance.target, "shape"):
                self._pull = self._pull + distance.weight * own.adjoint(distance.target)
            elif distance.target:
                raise InputError("in a quadratic block, a target must be zero or an array")
        self._systems: dict[float, NormalEquations] = {}

    def minimize(self, target: Array, penalty: float) -> Array:
        right_side = self._pull + penalty * self.operator.adjoint(target)
        if penalty not in self._systems:
            parts = [*self._parts, (penalty, self.operator)]
            self._systems = {penalty: NormalEquations(parts, right_side, self._method, self._tol)}
        return self._systems[penalty].solve(right_side)


@dataclass(frozen=True)
class TwoBlockProblem:
    """`first` holds `f` and `M`, `second` holds `g` and `C`, and `target` is `d`.

    `target` must be an array, even of zeros: it sets the precision and the device.
    """

    first: Block
    second: Block
    target: Array


def require_parameters(penalty: float, relaxation: float, *, up_to_two: bool = False) -> None:
    require_positive("the step or penalty", penalty)
    if not (0 < relaxation < 2 or (up_to_two and relaxation == 2)):
        raise InputError(f"relaxation must lie between 0 and 2, not {relaxation}")
