"""Euclidean projections on the part of a convex set that is within bounds.

Each finds the bounds that hold without a derivative, and then solves on that face with one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from arcjax._src.backend import autodiff
from arcjax._src.backend.control import fori_loop, select, while_loop
from arcjax._src.linalg import Operator, dot, largest, norm
from arcjax._src.linalg.least_norm import minres
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds

# Dykstra's method converges linearly, and not at all if the sets do not meet.
MOST_ALTERNATIONS = 10_000


def _last(holds: Callable[[Array], Array], candidates: Array) -> Array:
    """Of these numbers, the largest for which a condition holds that fails from some number on."""
    ordered = jnp.sort(lax.stop_gradient(candidates))

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        return select(holds(ordered[middle]), (middle, high), (low, middle))

    bracket = jnp.int32(0), jnp.int32(ordered.size)
    return ordered[fori_loop(0, ordered.size.bit_length(), halve, bracket)[0]]


def on_simplex(x: Array, box: Bounds, total: Array) -> Array:
    """clip(x − level), with the level that leaves `total`. NaN if there is none."""
    lower, upper = jnp.maximum(box.lower, 0), jnp.minimum(box.upper, total)
    slack = x.size**0.5 * Precision.of(x).rounding * total
    meet = (jnp.sum(lower) <= total + slack) & (jnp.sum(upper) >= total - slack)

    def corner_below(x: Array) -> Array:
        enough = lambda level: jnp.sum(jnp.clip(x - level, lower, upper)) >= total
        return _last(enough, jnp.concatenate([x - upper, x - lower]))

    x = x - corner_below(x)  # so that a far point keeps the digits of `total`
    corner = corner_below(x)
    free = (x - upper <= corner) & (x - lower > corner)
    held = jnp.where(x - upper > corner, upper, lower)
    level = (jnp.sum(jnp.where(free, x, held)) - total) / jnp.maximum(jnp.sum(free), 1)
    return _ending(
        meet & jnp.all(lower <= upper), jnp.where(free, x - level, held), Bounds(lower, upper)
    )


def on_ball(x: Array, box: Bounds, center: Array, radius: Array) -> Array:
    """clip(center + share·(x − center)), with the largest share up to 1 that fits, or NaN."""
    offset, lower, upper = x - center, box.lower - center, box.upper - center
    fits = lambda share: norm(jnp.clip(share * offset, lower, upper)) <= radius
    ends = jnp.stack([lower, upper]) / offset
    corners = jnp.concatenate([jnp.nan_to_num(ends).ravel(), jnp.array([0, 1], x.dtype)])
    corner = _last(fits, jnp.clip(corners, 0, 1))
    moving = (jnp.min(ends, axis=0) <= corner) & (jnp.max(ends, axis=0) > corner) | (
        offset == 0
    ) & (lower <= 0) & (upper >= 0)
    nearest = corner * offset
    at_upper = jnp.where(jnp.max(ends, axis=0) <= corner, offset > 0, upper < nearest)
    held = jnp.where(moving, 0, jnp.where(at_upper, upper, lower))
    room, length = radius**2 - dot(held, held), dot(moving * offset, offset)
    tight = (corner < 1) & (room > 0) & (length > 0)
    share = jnp.where(
        tight, jnp.sqrt(jnp.where(tight, room, 1) / jnp.where(tight, length, 1)), corner
    )
    return _ending(fits(0 * corner), center + jnp.where(moving, share * offset, held), box)


def on_any(x: Array, box: Bounds, project: Operator) -> Array:
    """By Dykstra's (1983) method, and then one step of Newton's. NaN if it does not settle."""
    precision = Precision.of(x)
    frozen, still = lax.stop_gradient((x, box))

    def alternate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        """`excess` is what the bounds hold back."""
        count, _, excess, _ = carry
        inside = lax.stop_gradient(project(frozen - excess))
        outside = inside + excess
        within = still.project(outside)
        noise = precision.accuracy * largest(inside) + precision.rounding * largest(frozen)
        return count + 1, largest(within - inside) > noise, outside - within, outside

    going = lambda carry: carry[1] & (carry[0] < MOST_ALTERNATIONS)
    start = jnp.int32(0), jnp.array(True), jnp.zeros_like(x), frozen
    _, unsettled, excess, outside = lax.stop_gradient(while_loop(going, alternate, start))
    held, end = excess != 0, jnp.where(outside > still.upper, box.upper, box.lower)
    inside, face = autodiff.linearize(project, x - excess)
    correction = autodiff.symmetric_solve(
        lambda vector: held * face(held * vector),
        jnp.where(held, inside - end, 0),
        lambda product, right: minres(product, right, precision),
    )
    return _ending(~unsettled, jnp.where(held, end, inside - face(held * correction)), box)


def _ending(exists: Array, point: Array, box: Bounds) -> Array:
    """The point, with any rounding beyond the bounds taken out, and its derivative kept."""
    point += lax.stop_gradient(box.project(point) - point)
    return jnp.where(exists, point, jnp.nan)
