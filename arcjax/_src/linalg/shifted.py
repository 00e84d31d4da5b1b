"""Conjugate gradients on (H + λI)s = −g for many shifts λ, as scalars, from one Lanczos process.

This is the recurrence of Pei et al., Algorithm 1.
"""

from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp


class Shifted(NamedTuple):
    """For each shift λ, its iterate s and its next direction p."""

    shift: Array
    ratio: Array  # p is the next Lanczos vector, less this multiple of the last p
    force: Array  # −gᵀp, which is ±‖(H + λI)s + g‖; 0 once the shift has stopped
    spread: Array  # ‖p‖²; 0 once the shift has stopped
    overlap: Array  # sᵀp
    square: Array  # ‖s‖²
    slope: Array  # −gᵀs
    energy: Array  # sᵀ(H + λI)s

    @staticmethod
    def starting(shifts: Array, size: Any) -> "Shifted":
        """At s = 0, where `size` is ‖g‖."""
        zeros = xp.zeros_like(shifts)
        return Shifted(shifts, zeros, zeros - size, zeros + 1, zeros, zeros, zeros, zeros)

    def pivot(self, alpha: Array, beta: Array) -> Array:
        """pᵀ(H + λI)p, from the tridiagonal's next diagonal entry and the one to its left."""
        return alpha + self.shift - self.ratio * beta

    def square_at(self, weight: Array) -> Array:
        """‖s + weight·p‖²."""
        return self.square + weight * (2 * self.overlap + weight * self.spread)

    def moved(self, pivot: Array, weight: Array, ratio: Array) -> "Shifted":
        """To s + weight·p. A full step has weight = force/pivot, and ratio = the next β/pivot."""
        return Shifted(
            self.shift,
            ratio,
            -ratio * self.force,
            (ratio > 0) + ratio**2 * self.spread,
            -ratio * (self.overlap + weight * self.spread),
            self.square_at(weight),
            self.slope + weight * self.force,
            self.energy + weight**2 * pivot,
        )
