"""When a descent has reached all the accuracy that the dtype allows, whatever the units.

A small gradient or a short step proves nothing alone. The evidence used here is Newton's step:
the solve has `settled` once that step is lost in the rounding of x, or once steps stop helping
while the decrease it predicts is lost in the rounding of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.precision import Precision

# Fruitless steps before the solve ends: few if they are tiny too, more if only f is flat.
PATIENCE_TINY, PATIENCE_FLAT = 2, 6
# Steps along negative curvature that may fail to lower f before the point counts as a minimizer.
MOST_ESCAPES = 10


class Evidence(NamedTuple):
    lowest: Array  # f at its last measurable decrease
    anchor: Array  # the gradient's size then
    flattest: Array  # the gradient's least size since
    idle: Array  # fruitless steps since
    near: Array  # the last Newton step was tiny, or promised nothing measurable


class Attempt(NamedTuple):
    """One trial step, and the point that the solve is at after it."""

    value: Array
    gradient: Array  # the size of its unblocked part
    contraction: Array  # that size over the one before the step
    predicted: Array
    ratio: Array
    noise: Array  # in f
    motion: Array  # the largest relative change in a variable
    light: Array


def no_evidence(zero: Array) -> Evidence:
    return Evidence(zero + jnp.inf, zero, zero + jnp.inf, jnp.int32(0), jnp.array(False))


def sizes(x: Array, farthest: Array, eps: Precision, units: Array | float = 1.0) -> Array:
    """|units·x|, with a floor from its other entries, or if all vanish, from the `farthest` x."""
    return jnp.abs(units * x) + eps.coarse * jnp.max(
        jnp.abs(units) * jnp.maximum(jnp.abs(x), _remnant(x, farthest, eps))
    )


def _remnant(x: Array, farthest: Array, eps: Precision) -> Array:
    least = eps.half * farthest
    return jnp.where(jnp.max(jnp.abs(x)) < least, least, 0)


def relative_motion(
    x: Array, step: Array, farthest: Array, eps: Precision, units: Array | float = 1.0
) -> Array:
    """The step beside x, entry by entry. A variable with no curvature counts in full."""
    moved = jnp.abs(step) * jnp.where(units > 0, units, 1)
    return jnp.max(jnp.where(step == 0, 0, moved / sizes(x, farthest, eps, units)))


def weigh(evidence: Evidence, attempt: Attempt, eps: Precision) -> tuple[Evidence, Array, Array]:
    """The new evidence, whether it shows a minimizer, and whether steps have stopped helping."""
    flat, tiny = attempt.predicted <= attempt.noise, attempt.motion <= eps.half
    near = (flat | tiny) & (attempt.light | evidence.near)

    fell = attempt.value < evidence.lowest - attempt.noise
    flatter = attempt.gradient < evidence.flattest / 2
    # A step that does just what the model says is progress, though too small to see in f.
    faithful = (
        (jnp.abs(attempt.ratio - 1) < 0.25) & (attempt.motion > eps.rounding) & ~attempt.light
    )
    faithful |= (jnp.abs(attempt.ratio - 1) < 0.25) & ~tiny & (attempt.contraction != 1)
    fruitless = (flat | (attempt.motion <= 16 * eps.rounding)) & ~faithful
    idle = jnp.where(fell | flatter, 0, evidence.idle + fruitless)
    anchor = jnp.where(fell, attempt.gradient, evidence.anchor)
    evidence = Evidence(
        jnp.where(fell, attempt.value, evidence.lowest),
        anchor,
        jnp.where(fell | flatter, attempt.gradient, evidence.flattest),
        idle,
        near,
    )

    stalled = idle >= jnp.where(tiny, PATIENCE_TINY, PATIENCE_FLAT) * jnp.where(near, 1, 4)
    # The next Newton step would be shorter than this one by about the gradient's contraction.
    resolved = (
        attempt.light & tiny & (attempt.motion * jnp.minimum(attempt.contraction, 1) <= eps.eps)
    )
    vanished = attempt.gradient <= eps.eps * anchor
    return evidence, resolved | near & (stalled | vanished), stalled
