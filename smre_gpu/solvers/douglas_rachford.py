"""Douglas-Rachford splitting, and Spingarn's form of it for composite problems."""

from smre_gpu.arrays import Array, namespace
from smre_gpu.errors import InputError
from smre_gpu.operators.base import Identity
from smre_gpu.solvers.blocks import require_parameters
from smre_gpu.solvers.driver import Solver
from smre_gpu.solvers.feasibility import Requirement
from smre_gpu.solvers.linear import Method, NormalEquations
from smre_gpu.solvers.problem import Problem
from smre_gpu.terms.base import Term
from smre_gpu.terms.functions import Function


class DouglasRachford(Solver):
    """Minimise `f(x) + g(x)` (Lions and Mercier, 1979), with a scaling `t` and a relaxation `a`:

        y = y + a * (prox[t g](2 x - y) - x)
        x = prox[t f](y)

    It converges for any `t > 0` and `0 < a < 2`. At `a = 2` it is Peaceman-Rachford splitting,
    which needs more, such as a strongly convex function.
    """

    def __init__(
        self, f: Function, g: Function, start: Array, scaling: float = 1.0, relaxation: float = 1.0
    ) -> None:
        require_parameters(scaling, relaxation, up_to_two=True)
        self.f, self.g, self.scaling, self.relaxation = f, g, scaling, relaxation
        self.y = start
        self.x = f.prox(start, scaling)

    def step(self) -> None:
        self.y = self.y + self.relaxation * (
            self.g.prox(2 * self.x - self.y, self.scaling) - self.x
        )
        self.x = self.f.prox(self.y, self.scaling)

    def watched(self) -> Array:
        return self.y

    def requirements(self) -> list[Requirement]:
        return [Requirement(function, Identity(self.x.shape)) for function in (self.f, self.g)]


class Spingarn(Solver):
    """Minimise `sum g_i(K_i x)` by Douglas-Rachford on the subspace `z_i = K_i x`.

        z_i = prox[t g_i](y_i)
        x   = argmin sum |K_i x - (2 z_i - y_i)|**2
        y_i = y_i + a * (K_i x - z_i)

    This is Spingarn's method of partial inverses (1985). `method` picks the linear step.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: float = 1.0,
        relaxation: float = 1.0,
        method: Method = "auto",
    ) -> None:
        require_parameters(scaling, relaxation)
        terms = [term for term in problem.terms if isinstance(term, Term)]
        if problem.blurred_terms or len(terms) < len(problem.terms):
            raise InputError(
                "Spingarn's method takes only plain Term objects, and no blurred terms"
            )
        self.scaling, self.relaxation = scaling, relaxation
        self.x = problem.start
        self._parts = [(term.function, term.operator or Identity(self.x.shape)) for term in terms]
        self._system = NormalEquations([(1.0, k) for _, k in self._parts], self.x, method)
        self.y = [operator.apply(self.x) for _, operator in self._parts]

    def step(self) -> None:
        z = [
            function.prox(y, self.scaling)
            for (function, _), y in zip(self._parts, self.y, strict=True)
        ]
        triples = list(zip((operator for _, operator in self._parts), self.y, z, strict=True))
        self.x = self._system.solve(sum(k.adjoint(2 * z - y) for k, y, z in triples))
        self.y = [y + self.relaxation * (k.apply(self.x) - z) for k, y, z in triples]

    def watched(self) -> Array:
        return namespace(self.x).concatenate([y.ravel() for y in self.y])

    def requirements(self) -> list[Requirement]:
        return [Requirement(*part) for part in self._parts]
