"""The inverse of the limited-memory BFGS matrix, by matrix products and with no loop.

This is the compact form of Byrd, Nocedal and Schnabel (1994), (2.6), where R is the upper triangle
of SYᵀ. R⁻¹ is updated as pairs come and go, so their order in memory does not matter.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.arrays import overwritten
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, quotient


class Secants(NamedTuple):
    """Rows of S and Y in a ring. A pair is unused if its row and column of R⁻¹ are zero."""

    steps: Array
    changes: Array
    inverse: Array  # R⁻¹
    curvatures: Array  # sᵀy
    slopes: Array  # Sg, for the latest gradient g
    taken: Array  # the pairs so far

    @staticmethod
    def none(like: Array, pairs: int) -> "Secants":
        # A spare row takes each new pair, so that refusing one copies nothing.
        rows, zeros = (
            xp.zeros((pairs + 1, like.size), like.dtype),
            xp.zeros(pairs + 1, like.dtype),
        )
        return Secants(rows, xp.zeros_like(rows), xp.outer(zeros, zeros), zeros, zeros, xp.int32(0))

    def forgotten(self, wanted: Array) -> "Secants":
        return self._replace(
            inverse=xp.where(wanted, 0, self.inverse), taken=xp.where(wanted, 0, self.taken)
        )

    def at(self, gradient: Array, step: Array, change: Array, curvature: Array) -> "Secants":
        """After a `step` to where this is the gradient. The pair counts if `curvature` > 0."""
        places = xp.arange(len(self.steps), dtype=self.taken.dtype)
        count, spare = self.taken + (curvature > 0), self.taken % len(places)
        steps = overwritten(self.steps, spare, step)
        changes = overwritten(self.changes, spare, change)
        slopes, new = steps @ gradient, places == spare
        # Sy is the change in Sg, which saves a pass over S.
        column = quotient(xp.where(new, 1, self.inverse @ (self.slopes - slopes)), curvature)
        kept = places != count % len(places)
        inverse = xp.where(kept[:, None] & kept, xp.where(new, column[:, None], self.inverse), 0)
        curvatures = xp.where(new, curvature, self.curvatures)
        return Secants(steps, changes, inverse, curvatures, slopes, count)

    def solve(self, gradient: Array, initial: Operator) -> Array:
        """B⁻¹g for the latest gradient, where `initial` is B₀⁻¹."""
        first = self.inverse @ self.slopes
        middle = initial(gradient - first @ self.changes)
        second = (self.curvatures * first - self.changes @ middle) @ self.inverse
        return middle + second @ self.steps
