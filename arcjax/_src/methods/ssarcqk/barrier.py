"""A primal-dual logarithmic barrier on bounds (Byrd, Hribar and Nocedal, 1999)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.kernels.domains import Bounds
from arcjax._src.kernels.linalg import quotient
from arcjax._src.kernels.precision import Precision

# How far a dual may stray from μ/gap, as in Ipopt (Wächter and Biegler, 2006, (16)).
DUAL_RANGE = 1e10


class Pairs(NamedTuple):
    """For each side and variable, the distance to the bound and its multiplier.

    The distances are kept apart from w, so that they can fall below w's rounding.
    """

    gaps: Array  # 1 where there is no bound
    duals: Array  # 0 there


class Barrier:
    """It has a row for each side that may be bounded, and so costs nothing if none is."""

    def __init__(self, box: Bounds | None, sides: int, like: Array) -> None:
        self.box = box
        self.signs = np.array([[1], [-1]], like.dtype)[:sides]
        self.ends = jnp.zeros((0, like.size), like.dtype)
        self.free = jnp.ones(like.size, bool)
        if box is not None:
            self.ends, self.free = jnp.stack([box.lower, box.upper][:sides]), box.lower < box.upper
        self.present = jnp.isfinite(self.ends) & self.free
        self.count = jnp.maximum(jnp.sum(self.present, dtype=like.dtype), 1)

    def inside(self, w: Array, length: Array) -> Array:
        """w, moved off its bounds."""
        if self.box is None:
            return w
        lower, upper = self.box.lower, self.box.upper

        def margin(end: Array) -> Array:
            room = jnp.minimum(jnp.maximum(jnp.abs(end), length), upper - lower)
            return jnp.where(jnp.isfinite(end), room / 10, 0)

        return jnp.clip(w, lower + margin(lower), upper - margin(upper))

    def gaps(self, w: Array, known: Array | None = None) -> Array:
        """The distances at w, or the `known` ones where w has no digits for them."""
        measured = self.signs * (w - self.ends)
        if known is not None:
            measured = jnp.where(
                jnp.abs(measured - known) <= Precision.of(w).rounding * jnp.abs(w), known, measured
            )
            measured = jnp.where(measured > 0, measured, known)
        return jnp.where(self.present, measured, 1)

    def centered(self, gaps: Array, weight: Array) -> Pairs:
        return Pairs(gaps, self.present * weight / gaps)

    def safeguarded(self, pairs: Pairs, weight: Array) -> Pairs:
        central = self.centered(pairs.gaps, weight).duals
        return Pairs(pairs.gaps, jnp.clip(pairs.duals, central / DUAL_RANGE, central * DUAL_RANGE))

    def force(self, duals: Array) -> Array:
        return jnp.sum(self.signs * duals, axis=0)

    def curvature(self, pairs: Pairs) -> Array:
        return jnp.sum(pairs.duals / pairs.gaps, axis=0)

    def complementarity(self, pairs: Pairs) -> Array:
        return jnp.sum(pairs.gaps * pairs.duals) / self.count

    def decrease(self, before: Array, after: Array) -> Array:
        """How much −Σ log(gap) falls."""
        return jnp.sum(jnp.log(after / before))

    def growth(self, step: Array) -> Array:
        return self.present * self.signs * step

    def ahead(self, gaps: Array, gradient: Array) -> Array:
        """For each variable, the distance to the bound that descent would move it toward."""
        toward = self.present & (self.signs * gradient > 0)
        return self.free * jnp.min(
            jnp.where(toward, gaps, jnp.inf), axis=0, initial=np.finfo(gaps.dtype).max
        )

    def dual_step(
        self, pairs: Pairs, step: Array, weight: Array, fraction: Array
    ) -> tuple[Array, Array]:
        """The duals after Newton's step on gap·dual = μ, and the share of it that was taken."""
        change = (
            self.present * weight - pairs.duals * self.growth(step)
        ) / pairs.gaps - pairs.duals
        share = longest_share(pairs.duals, change, fraction)
        return pairs.duals + share * change, share


def longest_share(values: Array, change: Array, fraction: Array | float) -> Array:
    """The largest share of `change`, at most 1, that uses up at most `fraction` of any value."""
    return jnp.min(quotient(fraction * values, -change, 1), initial=1)
