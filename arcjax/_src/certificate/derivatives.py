"""The Lagrangian's derivatives at a candidate: as matrices if they are small, or else by probes."""

import dataclasses
import functools
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.oracle import Lagrangian, Oracle
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.problem import Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero
from arcjax._src.linalg.equilibration import equilibrate
from arcjax._src.linalg.matrices import Full, Matrix, Products
from arcjax._src.models import base as models
from arcjax._src.models.gauss_newton import Hybrid

# The most variables, and entries in all tangents of one array, for matrices.
DENSE_SIZE, DENSE_TANGENTS = 64, 2**24
# Products for the sizes of an operator's rows. One row in a million is then 30 times too small.
ROW_PROBES = 4


class Derivatives(NamedTuple):
    """Of L = f − yᵀc, with f divided by `unit`²."""

    unit: Array | float
    value: Array  # f
    objective_gradient: Array
    multipliers: Array
    jacobian: Matrix | None  # |J|
    gradient_at: Operator
    gradient: Array
    diagonal: Array  # √|Hᵢᵢ|
    spread: Operator  # δ ↦ |H|δ
    curvature: Curvature | None
    work: Work


def in_unit(value: Array, unit: Array | float) -> Array:
    """`value`/unit². XLA would merge two plain quotients, and the square may vanish."""
    return computed_once(value / unit) / unit


def has_matrices(problem: Problem, x: Array) -> bool:
    return x.size <= DENSE_SIZE and x.size * problem.width <= DENSE_TANGENTS


def derivatives(problem: Problem, candidate: Candidate, extent: Array) -> Derivatives:
    x, unit, known = candidate.x, candidate.unit, candidate.derivatives
    if problem.squares and known is None:
        unit = linalg.power_of_two(linalg.largest(problem.oracle.values(x)))
    scaled = dataclasses.replace(problem.in_unit(unit), hessian=None)

    work, smooth = Work(), problem.smoothness > 1
    if known is None and problem.squares and not problem.constrained and has_matrices(problem, x):
        known = _of_residuals(scaled, x)
        work = Work(products=x.size).plus(models.hessian_cost(x, smooth))

    multipliers = in_unit(candidate.multipliers, unit)
    if problem.constrained and smooth and has_matrices(problem, x):
        return _of_lagrangian(scaled, x, multipliers, unit)
    if known is not None:
        value, objective_gradient = known[0].value, known[0].gradient
    else:
        _, value, objective_gradient, *_ = scaled.oracle.first_order(x)
    multipliers = _without_noise(problem, multipliers, objective_gradient)
    gradient_at = Partial(Oracle.lagrangian_gradient, scaled.oracle, multipliers)
    if not problem.constrained:
        gradient_at = Partial(Oracle.gradient, scaled.oracle)
    jacobian = _absolute_jacobian(problem, x) if problem.constrained else None
    first = functools.partial(
        Derivatives, unit, value, objective_gradient, multipliers, jacobian, gradient_at
    )

    if known is not None:
        return first(objective_gradient, *_sizes(known[1]), known[1], work)
    if smooth:
        gradient, product = autodiff.linearize(gradient_at, x)
    else:
        gradient = gradient_at(x)
        product = _by_differences(problem, gradient_at, x, gradient, extent)
    if has_matrices(problem, x):
        curvature = Curvature((finite_or_zero(linalg.as_matrix(product, x)),))
        return first(
            gradient,
            *_sizes(curvature),
            curvature,
            models.hessian_cost(x) if smooth else Work(0, x.size, x.size),
        )

    # A gradient that is exactly 0 passes whatever the sizes are, so those are not measured.
    wanted = xp.any(gradient != 0) | problem.squares | problem.constrained

    def spread(sizes: Array) -> Array:
        return linalg.row_norms(lambda v: product(sizes * v), x, wanted * ROW_PROBES)

    rows = equilibrate(product, xp.ones_like(x), wanted=wanted, glance=ROW_PROBES)
    spreads = 1 + (problem.squares and not problem.constrained)  # for the allowances, and the path
    count = rows.products + spreads * xp.minimum(rows.products, ROW_PROBES)
    work = Work(products=count) if smooth else Work(0, count, count)
    return first(gradient, rows.diagonal, spread, None, work)


def _without_noise(problem: Problem, multipliers: Array, objective_gradient: Array) -> Array:
    """Where ∇f = 0, zero multipliers are exact, and a method's are noise."""
    if not problem.constrained or problem.outer is not None:
        return multipliers
    return xp.where(xp.all(objective_gradient == 0), 0, multipliers)


def _of_lagrangian(
    problem: Problem, x: Array, multipliers: Array, unit: Array | float
) -> Derivatives:
    """All come from the query that a dense step asks, so the host driver traces nothing new."""

    def images(multipliers: Array, x: Array) -> tuple[Lagrangian, Array, Array]:
        return problem.oracle.lagrangian_images(x, xp.ones((), x.dtype), multipliers, None)

    multipliers = _without_noise(problem, multipliers, images(multipliers, x)[0].gradient)
    at, hessian, columns = images(multipliers, x)
    curvature = Curvature((finite_or_zero(hessian),))
    return Derivatives(
        unit,
        at.value,
        at.gradient,
        multipliers,
        Full(xp.abs(finite_or_zero(columns.T))),
        lambda x: images(multipliers, x)[0].lagrangian,
        at.lagrangian,
        *_sizes(curvature),
        curvature,
        models.hessian_cost(x),
    )


def _of_residuals(problem: Problem, x: Array) -> tuple[Point, Curvature]:
    model = Hybrid(problem)
    at = model.at(x, *model.blank(x))
    if problem.smoothness < 2:
        return at.point, at.curvature()
    return at.point, model.exact(at.point, at.curvature(), xp.array(True))


def _sizes(curvature: Curvature) -> tuple[Array, Operator]:
    units = 1.0 if curvature.units is None else curvature.units
    sizes = xp.abs(curvature.tensors[0])
    if curvature.remainder is not None:
        sizes = sizes + xp.abs(curvature.remainder)
    return units * xp.sqrt(
        linalg.diagonal(sizes)
    ), lambda change: units * dot(sizes, units * change)


def _by_differences(
    problem: Problem, gradient_at: Operator, x: Array, gradient: Array, extent: Array
) -> Operator:
    """Hessian products for a function that has only a first derivative."""
    sizes = problem.precision.half * xp.where(extent > 0, extent, 1)

    def product(vector: Array) -> Array:
        length = linalg.largest(vector / sizes)
        near = x + linalg.quotient(vector, length)
        near = near if problem.domain is None else problem.domain.project(near)
        return finite_or_zero(gradient_at(near) - gradient) * length

    return product


def _absolute_jacobian(problem: Problem, x: Array) -> Matrix:
    """Products with |J| and with its transpose; estimates of them if J is large."""
    jacobian = problem.oracle.constraint_jacobian(x, has_matrices(problem, x))
    if isinstance(jacobian, Full):
        return Full(xp.abs(jacobian.entries))

    def estimate(product: Operator) -> Operator:
        return lambda sizes: linalg.row_norms(lambda v: product(sizes * v), sizes, ROW_PROBES)

    return Products(estimate(jacobian.push), estimate(jacobian.pull))
