"""A primal-dual logarithmic barrier on bounds (Byrd, Hribar and Nocedal, 1999)."""

from typing import NamedTuple

import numpy as np
from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds

# How far a dual may stray from μ/gap, as in Ipopt (Wächter and Biegler, 2006, (16)).
DUAL_RANGE = 1e10
# The start keeps this share of a unit from its bounds, and a step this share of each gap and dual.
MARGIN = 0.01
# A variable with one bound is drawn toward it by this many μ for each unit, or the barrier would
# push it off for ever where f is flat (Wächter and Biegler, 2006, §3.7).
DAMPING = 1e-4
# μ is spent within this factor of its least useful value.
SPENT = 10


class Pairs(NamedTuple):
    """For each side and variable, the distance to the bound and its multiplier.

    The distances are kept apart from w, so that they can fall below w's rounding.
    """

    gaps: Array  # 1 where there is no bound
    duals: Array  # 0 there


class Cut(NamedTuple):
    """A step as the bounds let it be taken."""

    step: Array
    primal_share: Array
    dual_share: Array
    w: Array
    pairs: Pairs
    weight: Array  # μ, after it
    smoothed: Array  # bounds became active or free at once, or are still smoothed from that

    @property
    def share(self) -> Array:
        return xp.minimum(self.primal_share, self.dual_share)


class Barrier:
    """It has a row for each side that may be bounded, and so costs nothing if none is."""

    def __init__(self, box: Bounds | None, sides: int, like: Array) -> None:
        self.box = box
        self.signs = np.array([[1], [-1]], like.dtype)[:sides]
        self.ends = xp.zeros((0, like.size), like.dtype)
        self.free = xp.ones(like.size, bool)
        if box is not None:
            self.ends, self.free = xp.stack([box.lower, box.upper][:sides]), box.lower < box.upper
        self.present = xp.isfinite(self.ends) & self.free
        self.lone = xp.sum(self.signs * self.present, axis=0)  # ±1 where one side is bounded
        self.width = xp.inf if box is None else box.upper - box.lower
        self.count = xp.maximum(xp.sum(self.present, dtype=like.dtype), 1)

    def inside(self, w: Array, length: Array, least: Array) -> Array:
        """w, moved off its bounds by a share of `length`, and at `least` so far."""
        if self.box is None:
            return w
        lower, upper = self.box.lower, self.box.upper

        def margin(end: Array) -> Array:
            room = xp.minimum(xp.maximum(xp.abs(end), length), upper - lower)
            return xp.where(xp.isfinite(end), xp.maximum(MARGIN * room, least), 0)

        return xp.clip(w, lower + margin(lower), upper - margin(upper))

    def rounding(self, w: Array) -> Array:
        return Precision.of(w).rounding * xp.abs(w)

    def gaps(self, w: Array, known: Array | None = None) -> Array:
        """The distances at w, or the `known` ones where w has no digits for them."""
        measured = self.signs * (w - self.ends)
        if known is not None:
            measured = xp.where(xp.abs(measured - known) <= self.rounding(w), known, measured)
            measured = xp.where(measured > 0, measured, known)
        return xp.where(self.present, measured, 1)

    def opened(self, w: Array, gaps: Array, least: Array) -> tuple[Array, Array]:
        """w and its gaps, with none below the `least`, or below a share of a narrow box."""
        opening = self.present * xp.maximum(xp.minimum(least, MARGIN * self.width) - gaps, 0)
        return w + self.force(opening), gaps + opening

    def centered(self, gaps: Array, weight: Array) -> Pairs:
        return Pairs(gaps, self.present * weight / gaps)

    def safeguarded(self, pairs: Pairs, weight: Array) -> Pairs:
        central = self.centered(pairs.gaps, weight).duals
        return Pairs(pairs.gaps, xp.clip(pairs.duals, central / DUAL_RANGE, central * DUAL_RANGE))

    def force(self, duals: Array) -> Array:
        return xp.sum(self.signs * duals, axis=0)

    def curvature(self, pairs: Pairs) -> Array:
        return xp.sum(pairs.duals / pairs.gaps, axis=0)

    def complementarity(self, pairs: Pairs) -> Array:
        return xp.sum(pairs.gaps * pairs.duals) / self.count

    def gradient(self, gaps: Array, units: Array) -> Array:
        """For μ = 1."""
        return DAMPING * self.lone / units - self.force(self.present / gaps)

    def decrease(self, before: Array, after: Array, step: Array, units: Array) -> Array:
        """For μ = 1."""
        return xp.sum(xp.log(after / before)) - DAMPING * xp.sum(self.lone * step / units)

    def growth(self, step: Array) -> Array:
        return self.present * self.signs * step

    def ahead(self, gaps: Array, gradient: Array) -> Array:
        """For each variable, the distance to the bound that descent would move it toward."""
        toward = self.present & (self.signs * gradient > 0)
        return self.free * xp.min(
            xp.where(toward, gaps, xp.inf), axis=0, initial=np.finfo(gaps.dtype).max
        )

    def dual_change(self, pairs: Pairs, step: Array, targets: Array) -> Array:
        """Newton's step on gap·dual = target."""
        return (self.present * targets - pairs.duals * self.growth(step)) / pairs.gaps - pairs.duals

    def second_order(self, pairs: Pairs, step: Array, weight: Array) -> Array:
        """The term of gap·dual that Newton's step leaves out."""
        return self.growth(step) * self.dual_change(pairs, step, weight)

    def cut(
        self,
        w: Array,
        pairs: Pairs,
        step: Array,
        scale: Array,
        weight: Array,
        fraction: Array,
        targets: Array | None = None,
    ) -> Cut:
        """The gaps and the duals each go as far as uses up at most `fraction` of any.

        The step is in units of `scale`, and aims at μ unless it has other `targets`.
        """
        growth = self.growth(scale * step)
        change = self.dual_change(pairs, scale * step, weight if targets is None else targets)
        primal = longest_share(pairs.gaps, growth, fraction)
        dual = longest_share(pairs.duals, change, fraction)
        pairs = Pairs(pairs.gaps + primal * growth, pairs.duals + dual * change)
        w = w + primal * scale * step
        return Cut(step, primal, dual, w, self.safeguarded(pairs, weight), weight, xp.array(False))


def longest_share(values: Array, change: Array, fraction: Array | float) -> Array:
    """The largest share of `change`, at most 1, that uses up at most `fraction` of any value."""
    return xp.min(quotient(fraction * values, -change, 1), initial=1)
