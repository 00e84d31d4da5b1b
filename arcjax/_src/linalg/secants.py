"""The inverse of the limited-memory BFGS matrix, by matrix products and with no loop.

This is the compact form of Byrd, Nocedal and Schnabel (1994), (2.6), where R is the upper triangle
of SYᵀ. R⁻¹ is updated as pairs come and go, so their order in memory does not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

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
            jnp.zeros((pairs + 1, like.size), like.dtype),
            jnp.zeros(pairs + 1, like.dtype),
        )
        return Secants(rows, rows, jnp.outer(zeros, zeros), zeros, zeros, jnp.int32(0))

    def forgotten(self, wanted: Array) -> "Secants":
        return self._replace(
            inverse=jnp.where(wanted, 0, self.inverse), taken=jnp.where(wanted, 0, self.taken)
        )

    def at(self, gradient: Array, step: Array, change: Array, curvature: Array) -> "Secants":
        """After a `step` to where this is the gradient. The pair counts if `curvature` > 0."""
        places = jnp.arange(len(self.steps), dtype=self.taken.dtype)
        count, spare = self.taken + (curvature > 0), self.taken % len(places)
        steps = lax.dynamic_update_index_in_dim(self.steps, step, spare, 0)
        changes = lax.dynamic_update_index_in_dim(self.changes, change, spare, 0)
        slopes, new = steps @ gradient, places == spare
        # Sy is the change in Sg, which saves a pass over S.
        column = quotient(jnp.where(new, 1, self.inverse @ (self.slopes - slopes)), curvature)
        kept = places != count % len(places)
        inverse = jnp.where(kept[:, None] & kept, jnp.where(new, column[:, None], self.inverse), 0)
        curvatures = jnp.where(new, curvature, self.curvatures)
        return Secants(steps, changes, inverse, curvatures, slopes, count)

    def solve(self, gradient: Array, initial: Operator) -> Array:
        """B⁻¹g for the latest gradient, where `initial` is B₀⁻¹."""
        first = self.inverse @ self.slopes
        middle = initial(gradient - first @ self.changes)
        second = (self.curvatures * first - self.changes @ middle) @ self.inverse
        return middle + second @ self.steps
