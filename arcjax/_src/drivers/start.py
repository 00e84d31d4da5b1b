"""A start at which the functions have derivatives."""

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import generic_signs


def feasible_start(problem: Problem, x: Array) -> Array:
    """x in the set, and off any point where a value is finite and its slope is not.

    A round start often sits on such a point: 0 for a norm, or a pixel for a radial profile.
    """
    project = (lambda y: y) if problem.domain is None else problem.domain.project
    x = project(x)
    if not problem.cusps:
        return x
    # The steps ask for residuals in a unit, so with a unit of 1 the host shares their query.
    as_stepped = problem.in_unit(xp.ones((), x.dtype)) if problem.squares else problem
    value, gradient = as_stepped.oracle.total(x)
    precision = problem.precision
    change = generic_signs(x, 0) * xp.where(x == 0, precision.eps, precision.half * x)
    nudged = project(x + change)
    nudged = project(xp.where(nudged == x, x - change, nudged))
    return xp.where(xp.isfinite(value) & ~xp.isfinite(gradient), nudged, x)
