"""Douglas-Rachford splitting, Spingarn's form of it, and its rate on basis pursuit.

All follows from one angle: the smallest between the operator's null space and the vectors that
have the solution's support. With `|x|**2 / (2 alpha)` added and a scaling `gamma`, the rate also
depends on `c = alpha / (alpha + gamma)`; plain basis pursuit has `c = 1`.
"""

import math

import numpy as np
import scipy

from smre_gpu.backend.devices import like_input
from smre_gpu.core.arrays import Array, namespace, norm, to_host
from smre_gpu.core.errors import InputError
from smre_gpu.solvers.driver import Solver
from smre_gpu.solvers.feasibility import Requirement
from smre_gpu.solvers.functions import AffineSet, Function
from smre_gpu.solvers.linear import Method, NormalEquations
from smre_gpu.solvers.multipliers import require_parameters
from smre_gpu.solvers.operators import Identity, Operator
from smre_gpu.solvers.problem import Problem
from smre_gpu.solvers.terms import Term


class DouglasRachford(Solver):
    """Minimise `f(x) + g(x)` (Lions and Mercier, 1979), with a scaling `t` and a relaxation `a`::

        y = y + a * (prox[t g](2 x - y) - x)
        x = prox[t f](y)

    It converges for any `t > 0` and `0 < a < 2`. At `a = 2` it is Peaceman-Rachford splitting,
    which needs more, such as a strongly convex function.

    Parameters
    ----------
    f : Function
        The first function.
    g : Function
        The second function.
    start : ndarray
        The first guess.
    scaling : float
        The step of both proximal maps.
    relaxation : float
        Between 0 and 2, where 1 is none.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> solver = s.DouglasRachford(s.SquaredDistance(np.array([3.0, 0.5])), s.L1Norm(), np.zeros(2))
    >>> s.solve(solver).x.round(3) + 0
    array([2., 0.])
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
    """Minimise `sum g_i(K_i x)` by Douglas-Rachford on the subspace `z_i = K_i x`.::

        z_i = prox[t g_i](y_i)
        x   = argmin sum |K_i x - (2 z_i - y_i)|**2
        y_i = y_i + a * (K_i x - z_i)

    This is Spingarn's method of partial inverses (1985). `method` picks the linear step.

    Parameters
    ----------
    problem : Problem
        The terms and the first guess.
    scaling : float
        The step of both proximal maps.
    relaxation : float
        Between 0 and 2, where 1 is none.
    method : str
        The linear step: `"auto"`, `"fft"`, `"dct"` or `"cg"`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> terms = [s.Term(s.SquaredDistance(np.array([3.0, 0.5]))), s.Term(s.L1Norm())]
    >>> s.solve(s.Spingarn(s.Problem(terms, np.zeros(2)))).x.round(3) + 0
    array([2., 0.])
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


def principal_angle(matrix: Array, support: Array) -> float:
    """The angle that sets the rate of basis pursuit, by singular value decomposition.

    Parameters
    ----------
    matrix : ndarray
        A dense matrix.
    support : ndarray
        A mask of the solution's non-zero entries.

    Returns
    -------
    float
        In radians.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> round(s.principal_angle(np.array([[2.0, 1]]), np.array([True, False])), 3)
    1.107
    """
    rows = scipy.linalg.orth(to_host(matrix).conj().T)
    sines = scipy.linalg.svdvals(rows[to_host(support) != 0])
    return (
        math.asin(min(sines.min(), 1)) if len(sines) == np.count_nonzero(to_host(support)) else 0.0
    )


def principal_angle_by_projections(
    operator: Operator | Array, support: Array, iterations: int = 2000
) -> float:
    """The angle that sets the rate of basis pursuit, from how fast alternating projections shrink.

    Parameters
    ----------
    operator : Operator or ndarray
        A matrix or a tight frame.
    support : ndarray
        A mask of the solution's non-zero entries.
    iterations : int
        How many pairs of projections are made.

    Returns
    -------
    float
        In radians.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> round(s.principal_angle_by_projections(np.array([[2.0, 1]]), np.array([True, False])), 3)
    1.107
    """
    x = like_input(np.random.default_rng(0).normal(size=support.shape), support)
    image = operator.apply(x) if isinstance(operator, Operator) else operator @ x
    null_space, shrinkage = AffineSet(operator, namespace(x).zeros_like(image)), 0.0
    for _ in range(iterations):
        x = (support != 0) * null_space.null_part(x / norm(x))
        if (shrinkage := norm(x)) == 0:
            break
    return math.acos(min(math.sqrt(shrinkage), 1))


def pursuit_rate(angle: float, c: float = 1.0, relaxation: float = 1.0) -> float:
    """Demanet and Zhang's linear rate of basis pursuit. With `c < 1` it holds up to 45 degrees.

    Parameters
    ----------
    angle : float
        The principal angle, in radians.
    c : float
        `alpha / (alpha + gamma)` for a regularisation `alpha` and a scaling `gamma`; 1 is none.
    relaxation : float
        Between 0 and 2, where 1 is none.

    Returns
    -------
    float
        The factor by which the error shrinks in each iteration.

    Examples
    --------
    >>> import math
    >>> from smre_gpu.solvers import pursuit_rate
    >>> round(pursuit_rate(0.3) - math.cos(0.3), 12)
    0.0
    """
    cosine = c * math.cos(2 * angle)
    discriminant = cosine**2 - 2 * c + 1
    if discriminant <= 0:
        return math.sqrt(c * (relaxation * math.sin(angle)) ** 2 - (1 - cosine) * relaxation + 1)
    return (relaxation * (cosine - 1 + math.sqrt(discriminant)) + 2) / 2


def best_pursuit_scaling(angle: float, alpha: float) -> float:
    """The scaling at which regularised basis pursuit converges fastest, at any relaxation.

    Parameters
    ----------
    angle : float
        The principal angle, in radians.
    alpha : float
        The regularisation, as for `basis_pursuit`.

    Returns
    -------
    float
        The `gamma` that makes `c = 1 / (cos + sin)**2`.

    Examples
    --------
    >>> import numpy as np
    >>> from smre_gpu import solvers as s
    >>> round(s.best_pursuit_scaling(np.pi / 4, 10), 6)
    10.0
    """
    if not 0 < angle <= math.pi / 4:
        raise InputError(
            f"the best scaling is known for angles up to 45 degrees, not {angle:g} rad"
        )
    return alpha * math.sin(2 * angle)


def best_pursuit_relaxation(angle: float, c: float) -> float:
    """The relaxation at which basis pursuit converges fastest.

    Parameters
    ----------
    angle : float
        The principal angle, in radians.
    c : float
        `alpha / (alpha + gamma)` for a regularisation `alpha` and a scaling `gamma`; 1 is none.

    Returns
    -------
    float
        It minimises `pursuit_rate`.

    Examples
    --------
    >>> from smre_gpu import solvers as s
    >>> s.pursuit_rate(0.3, 0.8, s.best_pursuit_relaxation(0.3, 0.8)) < s.pursuit_rate(0.3, 0.8)
    True
    """
    cosine = math.cos(2 * angle)
    return min(2.0, (1 / c - cosine) / (1 - cosine))
