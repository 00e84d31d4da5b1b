"""Euclidean projections, and convex functions as maxima over the sets they project on."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.arrays import stop_gradient
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot, largest, norm


def project_on_ball(x: Array, center: Array | float, radius: Array | float) -> Array:
    offset = x - center
    square = dot(offset, offset)
    outside = square > radius**2
    return xp.where(outside, center + offset * radius / xp.sqrt(xp.where(outside, square, 1)), x)


def project_on_simplex(x: Array, total: Array | float) -> Array:
    """Subtract the level that leaves `total` above it (Held, Wolfe and Crowder, 1974)."""
    x = x - stop_gradient(xp.max(x))  # so that a far point keeps the digits of `total`
    ordered = -xp.sort(-stop_gradient(x))
    levels = (xp.cumsum(ordered) - total) / xp.arange(1, x.size + 1, dtype=x.dtype)
    support = (x > xp.max(levels)) | (x == 0)
    level = (xp.sum(support * x) - total) / xp.sum(support, dtype=x.dtype)
    return xp.where(support & (x >= level), x - level, 0)


def _project_on_cube(y: Array) -> Array:
    return xp.where(xp.abs(y) < 1, y, xp.sign(y))


def _project_on_cross_polytope(y: Array) -> Array:
    return xp.where(xp.sum(xp.abs(y)) > 1, xp.sign(y) * project_on_simplex(xp.abs(y), 1.0), y)


class Norm(NamedTuple):
    """value(u) is the largest yᵀu over the set that `project` projects on."""

    value: Operator
    project: Operator


NORMS = {
    "l1": Norm(lambda u: xp.sum(xp.abs(u)), _project_on_cube),
    "l2": Norm(norm, lambda y: project_on_ball(y, 0.0, 1.0)),
    "linf": Norm(largest, _project_on_cross_polytope),
}
MAXIMUM = Norm(lambda u: xp.max(u), lambda y: project_on_simplex(y, 1.0))
# ‖c‖ + |f − t|, which SSSD minimizes
TARGET_NORM = Norm(
    lambda u: norm(u[:-1]) + xp.abs(u[-1]),
    lambda y: xp.concatenate([project_on_ball(y[:-1], 0.0, 1.0), _project_on_cube(y[-1:])]),
)
