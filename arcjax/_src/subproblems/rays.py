"""The regularized model along a step s, as a function of the fraction α of it.

The point α·s is stationary on the ray for σ(α) = −α·t′(α)/(α‖s‖)^r, where t is the Taylor
polynomial and r the regularizer's power. A minimizer is *persistent* if σ(α) falls all the way from
0 to it, so that it shrinks to 0 as σ grows. Any other is transient: an artefact of the polynomial
far from x, where f seldom agrees (Cartis, Hauser, Liu, Welzel and Zhu).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import finite_or_zero

# The fractions at which the polynomial is examined
FRACTIONS = np.linspace(0, 1, 33)[1:]
# The shares of the longest possible minimizer at which a whole line is, on either side of x
LADDER = np.outer(2.0 ** -np.arange(0, 50, 0.25), [1, -1]).ravel()


class Ray(NamedTuple):
    terms: Array  # ∇ʲf[s, …, s]/j! for j = 0 to p; the first is 0
    power: float

    def _sum(self, weights: np.ndarray, fractions: Any) -> Array:
        total = xp.zeros_like(self.terms[0])
        for j in reversed(range(1, len(self.terms))):
            total = (total + float(weights[j]) * self.terms[j]) * fractions
        return total

    @property
    def fractions(self) -> np.ndarray:
        return FRACTIONS.astype(self.terms.dtype)

    def decrease(self, fractions: Any) -> Array:
        return -self._sum(np.ones(len(self.terms)), fractions)

    def weight(self, fractions: Any) -> Array:
        """σ(α)‖s‖^r."""
        return -self._sum(np.arange(len(self.terms)), fractions) / fractions**self.power

    def lowest(self, sigma: Array) -> Array:
        """The α of either sign with the lowest model, to a tenth, if ‖s‖ = 1."""
        orders = xp.arange(len(self.terms), dtype=self.terms.dtype)
        # Beyond this, the regularizer's slope outweighs those of all the terms.
        reach = (orders[-1] * orders * xp.abs(self.terms) / sigma) ** (1 / (self.power - orders))
        lengths = xp.max(reach) * LADDER.astype(self.terms.dtype)
        gains = self.decrease(lengths) - sigma * xp.abs(lengths) ** self.power / self.power
        return lengths[xp.argmax(finite_or_zero(gains))]

    def is_persistent(self) -> Array:
        orders = np.arange(len(self.terms))
        return xp.all(self._sum(orders * (orders - self.power), self.fractions) >= 0)  # −σ′(α)
