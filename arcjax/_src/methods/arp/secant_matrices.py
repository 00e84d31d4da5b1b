"""BFGS's matrix B for secant steps: from the latest pairs, or in full if that costs no more."""

import functools
import math
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.arrays import cholesky
from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, factors, finite_or_zero, norm, quotient
from arcjax._src.linalg.secants import Secants

# The diagonal is taken up once it fits new pairs this many times better than the identity does, on
# average over about this many. Networks stay below 3, and lose by it; raw features pass 10.
BETTER_FIT, FIT_WINDOW = 3, 10
# The usual size of B₀⁻¹, sᵀy/yᵀy, suits the stiff directions that the pairs already cover. So it
# is corrected by this power of each step's error in curvature, within these factors.
FEEDBACK, LEAST_BOOST, MOST_BOOST = 0.5, 1 / 3, 1000
# A full B⁻¹ grows by a step's whole error, up to this factor, and never shrinks: BFGS itself soon
# mends a B⁻¹ that is too large (Al-Baali's rule). But not where f is flat, so the total is limited.
MOST_GROWTH, TOTAL_GROWTH = 5, 1e6
# It starts again from a diagonal that pays after each window, until it knows more than that does.
LAST_RESTART = 50
# Where f is concave there is no pair to learn from, and the next step is this much bolder.
CONCAVE_GROWTH = 2


class Pair(NamedTuple):
    step: Array
    change: Array  # in the gradient
    curvature: Array  # sᵀy, or 0 unless that is clearly positive
    growths: tuple[Array, Array]  # yᵀy and yᵀWy
    modelled: Array  # sᵀBs, or 0 unless this matrix gave the step and it was taken


class Diagonal(NamedTuple):
    """The W that minimizes Σ (sᵀW⁻¹s + yᵀWy)/sᵀy over all pairs so far, and how well it does."""

    steps: Array  # Σ s²/sᵀy
    changes: Array  # Σ y²/sᵀy
    weights: Array
    evidence: Array  # the logarithm of how much better it fits; it stays once it is taken up

    @staticmethod
    def none(like: Array) -> "Diagonal":
        zeros = xp.zeros_like(like)
        return Diagonal(zeros, zeros, zeros + 1, xp.zeros((), like.dtype))

    @property
    def pays(self) -> Array:
        return self.evidence > math.log(BETTER_FIT)

    def after(self, step: Array, change: Array, share: Array, fit: Array) -> "Diagonal":
        """`share` is 1/sᵀy, or 0 to leave the pair out."""
        steps, changes = self.steps + share * step**2, self.changes + share * change**2
        # A variable that no step has moved gets the value of the whole.
        whole = quotient(xp.sum(steps), xp.sum(changes), 1)
        weights = xp.sqrt(xp.where((steps > 0) & (changes > 0), steps / changes, whole))
        weight = ((share > 0) & ~self.pays) / FIT_WINDOW
        evidence = self.evidence + weight * (finite_or_zero(xp.log(fit)) - self.evidence)
        return Diagonal(steps, changes, weights, evidence)


class Limited(NamedTuple):
    """B starts from a multiple of the identity, of the diagonal, or of the last Hessian."""

    secants: Secants
    root: Array | None  # K, where KᵀK is the inverse of that Hessian; zero before the first
    sizes: Array  # the mean sᵀy/yᵀB₀⁻¹y, for each of the three
    boost: Array

    @staticmethod
    def none(like: Array, pairs: int, factored: bool) -> "Limited":
        zeros = functools.partial(xp.zeros, dtype=like.dtype)
        root = zeros((like.size, like.size)) if factored else None
        return Limited(Secants.none(like, pairs), root, zeros(3), zeros(()) + 1)

    def with_root(self, root: Array, new: Array) -> "Limited":
        """A `new` Hessian knows more than the pairs did."""
        return Limited(self.secants.forgotten(new), root, self.sizes, xp.where(new, 1, self.boost))

    def after(self, pair: Pair, gradient: Array, diagonal: Diagonal, first: Array) -> "Limited":
        """At a point with this gradient. B⁻¹ is `first` times the identity until a pair comes."""
        step, change, curvature, (plain, scaled), modelled = pair
        secants, convex, own = self.secants.at(gradient, *pair[:3]), curvature > 0, modelled > 0
        factored = plain if self.root is None else norm(self.root @ change) ** 2
        count = xp.minimum(secants.taken, len(secants.steps) - 1).astype(step.dtype)
        latest = quotient(curvature, xp.stack([plain, scaled, factored]))
        means = self.sizes + (latest - self.sizes) / count
        sizes = xp.where(convex, means, self.sizes * xp.where(own, CONCAVE_GROWTH, 1))
        error = xp.clip(modelled / curvature, 1 / math.e, math.e)
        boost = xp.clip(self.boost * error**FEEDBACK, LEAST_BOOST, MOST_BOOST)
        boost = xp.where(own & convex & (secants.taken > 1), boost, self.boost)
        return Limited(secants, self.root, xp.where(sizes > 0, sizes, first), boost)

    def solve(self, gradient: Array, diagonal: Diagonal) -> Array:
        def initial(vector: Array) -> Array:
            vector, (plain, scaled, factored) = self.boost * vector, self.sizes
            result = xp.where(diagonal.pays, scaled * diagonal.weights, plain) * vector
            if (root := self.root) is None:
                return result
            size = xp.where(self.secants.taken > 0, factored, 1)
            return xp.where(root[0, 0] != 0, size * (root @ vector) @ root, result)

        return self.secants.solve(gradient, initial)


class Full(NamedTuple):
    """Self-scaled BFGS in product form, B⁻¹ = KᵀK, which rounding cannot make indefinite."""

    root: Array  # K
    image: Array  # Kg, for the latest gradient
    boost: Array  # by which B⁻¹ has grown since a pair gave it a size
    taken: Array  # the pairs so far; −1 before the first point

    @staticmethod
    def none(like: Array) -> "Full":
        zeros = xp.zeros_like(like)
        return Full(xp.outer(zeros, zeros), zeros, xp.ones((), like.dtype), xp.int32(-1))

    def after(self, pair: Pair, gradient: Array, diagonal: Diagonal, first: Array) -> "Full":
        step, _, curvature, (_, scaled), modelled = pair
        image, own = self.root @ gradient, modelled > 0
        change, convex, sized = image - self.image, own & (curvature > 0), self.taken > 0
        error = xp.where(convex, modelled / curvature, xp.where(own, CONCAVE_GROWTH, 1))
        growth = xp.clip(error, 1, xp.minimum(MOST_GROWTH, TOTAL_GROWTH / self.boost))
        growth = xp.where(convex & ~sized, curvature / dot(change, change), growth)
        # K⁻ᵀs lies along −Kg for a step that B gave. Other steps teach it nothing.
        along, factor = self.image / (norm(self.image) * xp.sqrt(curvature)), xp.sqrt(growth)
        column = xp.where(convex, -along - factor * change / curvature, 0)

        taken = xp.maximum(self.taken, 0) + convex
        again = diagonal.pays & convex & (taken % FIT_WINDOW == 0) & (taken <= LAST_RESTART)
        anew = again | (self.taken < 0)
        start = xp.sqrt(xp.where(again, curvature / scaled * diagonal.weights, first))
        factor, column, start = computed_once((~anew * factor, ~anew * column, anew * start))
        return Full(
            factor * self.root
            + xp.outer(column, step)
            + start * xp.eye(step.size, dtype=step.dtype),
            factor * image + column * dot(step, gradient) + start * gradient,
            xp.where(sized & ~anew, self.boost * growth, 1),
            taken,
        )

    def solve(self, gradient: Array, diagonal: Diagonal) -> Array:
        return self.image @ self.root


def inverse_root(hessian: Array, inverse: Array | float, shift: Array) -> Array:
    """K from the Hessian in steps s/inverse; from that plus `shift`, if it is not definite."""
    plain = cholesky(factors.shifted(hessian))
    eye = xp.eye(len(hessian), dtype=hessian.dtype)
    lower = select(xp.isnan(plain[-1, -1]), cholesky(hessian + shift * eye), plain)
    return finite_or_zero(factors.triangular_factor(lower).forward(eye * inverse).T)
