"""The iterate of conjugate gradients, from one block of Lanczos vectors at a time.

The iterate is Σ weightⱼ·pⱼ, where pⱼ = vⱼ − ratioⱼ·pⱼ₋₁. A block's first two rows stand for all
earlier blocks: they are the iterate and the direction that those ended with.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.arrays import replaced
from arcjax._src.backend.control import by_platform, fori_loop
from arcjax._src.backend.namespace import running, xp
from arcjax._src.linalg import dot, finite_or_zero

EARLIER = 2


class Block(NamedTuple):
    vectors: Array
    ratios: Array
    weights: Array  # 0 for the first two rows
    end: Array  # the rows from here on are unused
    continued: Array  # whether there were earlier blocks

    def iterate(self) -> Array:
        if running.host is not None:
            # An unused row may hold what an earlier process left, which need not be finite.
            start = EARLIER * (not self.continued)
            return self._coefficients()[0, start : self.end] @ self.vectors[start : self.end]
        return by_platform(self._by_rows, lambda: self._coefficients()[0] @ self.vectors)

    def folded(self) -> Array:
        """The vectors, with the first two standing for this block too."""
        return replaced(
            self.vectors, slice(EARLIER), finite_or_zero(self._coefficients() @ self.vectors)
        )

    def _coefficients(self) -> Array:
        """Of the vectors, in the iterate and in the last direction."""
        rows = xp.arange(len(self.vectors))
        used = rows < self.end
        weights = xp.where(rows == 0, self.continued, xp.where(used, self.weights, 0))
        # Unrolled, pⱼ = Σᵢ vᵢ·Π(−ratioₖ) over i < k ≤ j. A triangular solve would give the same,
        # but its call to a library would keep XLA from running the loop around it on a GPU alone.
        factors = xp.where(rows > rows[:, None], xp.where(used, -self.ratios, 0), 1)
        directions = xp.triu(xp.cumprod(factors, axis=1))
        return dot(xp.stack([weights, rows == self.end - 1])[:, None], directions)

    def _by_rows(self) -> Array:
        """The CPU gains more by skipping the unused rows than it loses to the loop."""

        def add(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row = self.end - 1 - done
            weight = xp.where(row == 0, 1, self.weights[row] - self.ratios[row + 1] * carry[1])
            return carry[0] + weight * self.vectors[row], weight

        last, count = self.weights[self.end - 1], self.end - EARLIER * ~self.continued
        return fori_loop(xp.int32(1), count, add, (last * self.vectors[self.end - 1], last))[0]
