"""The Lagrangian L = f − yᵀc and its derivatives at a candidate, stored if that is affordable."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import traced_once
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.oracle import Lagrangian, Oracle
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.problem import Problem
from arcjax._src.core.work import Work
from arcjax._src.kkt.base import Algebra, Factoring
from arcjax._src.kkt.choice import cheapest_algebra, matrix_free
from arcjax._src.kkt.dense import DenseAlgebra
from arcjax._src.linalg import Operator, dot, finite_or_zero
from arcjax._src.linalg.equilibration import equilibrate
from arcjax._src.linalg.matrices import Full, Matrix, Products, Sparse
from arcjax._src.models import base as models
from arcjax._src.models.gauss_newton import Hybrid
from arcjax._src.sets.domains import Projected

# The most variables for a whole Hessian: of any function, and of one that is cheap.
DENSE_SIZE = 64
CHEAP_DENSE_SIZE = 300
# The most entries in all tangents of one array.
DENSE_TANGENTS = 2**24
# Products for the sizes of an operator's rows. One row in a million is then 30 times too small.
ROW_PROBES = 4


class Derivatives(NamedTuple):
    """With f divided by `unit`²."""

    unit: Array | float
    at: Lagrangian
    multipliers: Array
    evaluate: Callable[[Array, Array], Lagrangian]  # at other multipliers, and another point
    hessian: Matrix
    diagonal: Array  # √|Hᵢᵢ|
    work: Work
    curvature: Curvature | None = None  # H as a model stores it, if there are no constraints
    jacobian: Matrix | None = None
    absolute: Matrix | None = None  # |J|, entry by entry
    algebra: Algebra | None = None  # solves with H and J


def in_unit(value: Array, unit: Array | float) -> Array:
    """`value`/unit². XLA would merge two plain quotients, and the square may vanish."""
    return computed_once(value / unit) / unit


def has_matrices(problem: Problem, x: Array) -> bool:
    most = DENSE_SIZE if problem.cost.matters or problem.constrained else CHEAP_DENSE_SIZE
    return x.size <= most and x.size * problem.width <= DENSE_TANGENTS


def derivatives(problem: Problem, candidate: Candidate, sizes: Array, stores: bool) -> Derivatives:
    """`sizes` are those of the variables."""
    x = candidate.x
    unit = candidate.unit
    dense = stores and has_matrices(problem, x)
    if problem.squares and candidate.derivatives is None:
        unit = linalg.power_of_two(linalg.largest(problem.oracle.values(x)))
    problem = dataclasses.replace(problem.in_unit(unit), hessian=None)
    if problem.constrained:
        multipliers = in_unit(candidate.multipliers, unit)
        # The default method's choice of algebra shares its query with the certificate on the host.
        factors = stores and problem.smoothness > 1 and not isinstance(problem.domain, Projected)
        choose = cheapest_algebra if factors else matrix_free
        algebra = DenseAlgebra(problem, x.size) if dense else choose(problem, x, multipliers.size)
        return _with_constraints(problem, algebra, x, multipliers, unit, sizes)

    known = candidate.derivatives
    work = Work()
    if known is None and problem.squares and dense:
        known = _of_residuals(problem, x)
        work = Work(products=x.size).plus(models.hessian_cost(x, problem.smoothness > 1))
    none = x[:0]
    as_lagrangian = lambda point: Lagrangian(point.value, point.gradient, none, point.gradient)
    jacobian_known = known is not None and known[1].rows is not None
    evaluate = traced_once(lambda _, x: as_lagrangian(problem.oracle.trial(x, jacobian_known)))
    if known is not None:
        point, curvature = known
        at = as_lagrangian(point)
        hessian = Products(curvature.product, curvature.product)
        return Derivatives(unit, at, none, evaluate, hessian, _diagonal(curvature), work, curvature)

    at = evaluate(none, x)
    gradient_at = Partial(Oracle.gradient, problem.oracle)
    hessian, work = _hessian(problem, gradient_at, x, at.lagrangian, sizes, dense)
    diagonal, probes = _root_diagonal(problem, hessian, x)
    curvature = Curvature((hessian.entries,)) if isinstance(hessian, Full) else None
    return Derivatives(unit, at, none, evaluate, hessian, diagonal, work.plus(probes), curvature)


def _with_constraints(
    problem: Problem,
    algebra: Algebra,
    x: Array,
    multipliers: Array,
    unit: Array | float,
    sizes: Array,
) -> Derivatives:
    one = xp.ones((), x.dtype)

    @traced_once
    def evaluate(multipliers: Array, x: Array) -> Lagrangian:
        return problem.oracle.lagrangian(x, one, multipliers)

    if problem.outer is None:
        # Where ∇f = 0, zero multipliers are exact, and a method's are noise.
        multipliers = xp.where(xp.all(evaluate(multipliers, x).gradient == 0), 0, multipliers)
    if problem.smoothness > 1:
        whole = algebra.evaluate(x, one, multipliers)
        at = Lagrangian(*whole[:4])
        hessian, jacobian = algebra.matrices(whole, x, one, multipliers)
        work = Work(products=algebra.products, hessians=isinstance(algebra, Factoring))
    else:
        at = evaluate(multipliers, x)
        gradient_at = Partial(Oracle.lagrangian_gradient, problem.oracle, multipliers)
        dense = isinstance(algebra, DenseAlgebra)
        hessian, work = _hessian(problem, gradient_at, x, at.lagrangian, sizes, dense)
        jacobian = problem.oracle.constraint_jacobian(x, dense)
    diagonal, probes = _root_diagonal(problem, hessian, x)
    return Derivatives(
        unit,
        at,
        multipliers,
        evaluate,
        hessian,
        diagonal,
        work.plus(probes),
        jacobian=jacobian,
        absolute=_absolute(jacobian),
        algebra=algebra,
    )


def _of_residuals(problem: Problem, x: Array) -> tuple[Point, Curvature]:
    model = Hybrid(problem)
    at = model.at(x, *model.blank(x))
    if problem.smoothness < 2:
        return at.point, at.curvature()
    return at.point, model.exact(at.point, at.curvature(), xp.array(True))


def _diagonal(curvature: Curvature) -> Array:
    """The two parts of a least-squares Hessian may cancel, and their rounding does not."""
    squares = xp.abs(linalg.diagonal(curvature.tensors[0]))
    if curvature.remainder is not None:
        squares = squares + xp.abs(linalg.diagonal(curvature.remainder))
    return xp.sqrt(squares) * (1.0 if curvature.units is None else curvature.units)


def cost_of_products(problem: Problem, count: Array | int) -> Work:
    return Work(products=count) if problem.smoothness > 1 else Work(0, count, count)


def _hessian(
    problem: Problem, gradient_at: Operator, x: Array, gradient: Array, sizes: Array, dense: bool
) -> tuple[Matrix, Work]:
    if problem.smoothness > 1:
        product = problem.oracle.hessian_product(x)
    else:
        product = _by_differences(problem, gradient_at, x, gradient, sizes)
    if not dense:
        return Products(product, product), Work()
    matrix = finite_or_zero(linalg.as_matrix(product, x))
    work = cost_of_products(problem, x.size)._replace(hessians=problem.smoothness > 1)
    return Full((matrix + matrix.T) / 2), work


def _root_diagonal(problem: Problem, hessian: Matrix, x: Array) -> tuple[Array, Work]:
    if not isinstance(hessian, Products):
        return xp.sqrt(xp.abs(hessian.diagonal())), Work()
    rows = equilibrate(hessian.push, xp.ones_like(x), wanted=True, glance=ROW_PROBES)
    return rows.diagonal, cost_of_products(problem, rows.products)


def _by_differences(
    problem: Problem, gradient_at: Operator, x: Array, gradient: Array, sizes: Array
) -> Operator:
    """Hessian products for a function that has only a first derivative."""
    spacings = problem.precision.half * sizes

    def product(vector: Array) -> Array:
        length = linalg.largest(vector / spacings)
        near = x + linalg.quotient(vector, length)
        near = near if problem.domain is None else problem.domain.project(near)
        return finite_or_zero(gradient_at(near) - gradient) * length

    return product


def _absolute(jacobian: Matrix) -> Matrix:
    """Where J is not stored, the products with |J| are estimates."""
    if isinstance(jacobian, Full | Sparse):
        return dataclasses.replace(jacobian, entries=xp.abs(jacobian.entries))

    def estimate(product: Operator) -> Operator:
        return lambda sizes: linalg.row_norms(lambda v: product(sizes * v), sizes, ROW_PROBES)

    return Products(estimate(jacobian.push), estimate(jacobian.pull))


def magnitude(local: Derivatives, x: Array) -> Array:
    """Σ|Hᵢᵢ|xᵢ², which has the units of f whatever those of x are."""
    return dot(local.diagonal * x, local.diagonal * x)
