"""Euclidean projections, and convex functions as maxima over the sets they project on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.linalg import Operator, dot, largest, norm


def project_on_ball(x: Array, center: Array | float, radius: Array | float) -> Array:
    offset = x - center
    square = dot(offset, offset)
    outside = square > radius**2
    return jnp.where(outside, center + offset * radius / jnp.sqrt(jnp.where(outside, square, 1)), x)


def project_on_simplex(x: Array, total: Array | float) -> Array:
    """Subtract the level that leaves `total` above it (Held, Wolfe and Crowder, 1974)."""
    x = x - jax.lax.stop_gradient(jnp.max(x))  # so that a far point keeps the digits of `total`
    ordered = -jnp.sort(-jax.lax.stop_gradient(x))
    levels = (jnp.cumsum(ordered) - total) / jnp.arange(1, x.size + 1, dtype=x.dtype)
    support = (x > jnp.max(levels)) | (x == 0)
    level = (jnp.sum(support * x) - total) / jnp.sum(support, dtype=x.dtype)
    return jnp.where(support & (x >= level), x - level, 0)


def _project_on_cube(y: Array) -> Array:
    return jnp.where(jnp.abs(y) < 1, y, jnp.sign(y))


def _project_on_cross_polytope(y: Array) -> Array:
    return jnp.where(jnp.sum(jnp.abs(y)) > 1, jnp.sign(y) * project_on_simplex(jnp.abs(y), 1.0), y)


class Norm(NamedTuple):
    """value(u) is the largest yᵀu over the set that `project` projects on."""

    value: Operator
    project: Operator


NORMS = {
    "l1": Norm(lambda u: jnp.sum(jnp.abs(u)), _project_on_cube),
    "l2": Norm(norm, lambda y: project_on_ball(y, 0.0, 1.0)),
    "linf": Norm(largest, _project_on_cross_polytope),
}
MAXIMUM = Norm(jnp.max, lambda y: project_on_simplex(y, 1.0))
# ‖c‖ + |f − t|, which SSSD minimizes
TARGET_NORM = Norm(
    lambda u: norm(u[:-1]) + jnp.abs(u[-1]),
    lambda y: jnp.concatenate([project_on_ball(y[:-1], 0.0, 1.0), _project_on_cube(y[-1:])]),
)
