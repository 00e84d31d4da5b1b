"""A start at which the functions have derivatives."""

import jax
import jax.numpy as jnp
from jax import Array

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
    total = lambda y: jnp.sum(problem.function(y)) + jnp.sum(problem.constraints(y))
    value, gradient = jax.value_and_grad(total)(x)
    precision = problem.precision
    change = generic_signs(x, 0) * jnp.where(x == 0, precision.eps, precision.half * x)
    nudged = project(x + change)
    nudged = project(jnp.where(nudged == x, x - change, nudged))
    return jnp.where(jnp.isfinite(value) & ~jnp.isfinite(gradient), nudged, x)
