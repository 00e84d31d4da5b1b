"""The cubic weight σ, the radius, and the shift λ that the next factorization tries first."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import finite_or_zero, quotient
from arcjax._src.linalg.precision import within_range
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction

# In the scaling's units, this σ leaves Newton's step alone.
FIRST_SIGMA = 1e-3
# From this ρ on, σ and λ fall by the first factor, and the radius grows by the second. The first
# radius is that many units for each variable.
ETA_GOOD = 0.3
FALL = 10
RADIUS_GROWTH = 3
# What a rejection leaves of the step.
RADIUS_FALL = 0.25


def is_good(outcome: Outcome, optimizing: Array) -> Array:
    """Whether an accepted step shows that a longer one could be trusted."""
    is_unseen = xp.abs(outcome.fall) <= outcome.rounding
    restores = optimizing & (outcome.after < outcome.before / 2)
    return (outcome.ratio >= ETA_GOOD) | is_unseen | restores


class Regularization(NamedTuple):
    sigma: Array
    radius: Array  # the longest vertical or horizontal step
    shift: Array  # the first λ to try, or the one that a pending step has used
    inertia_correction: Array  # the last λ that negative curvature called for, or 0

    @staticmethod
    def first(size: int, zero: Array) -> "Regularization":
        return Regularization(zero + FIRST_SIGMA, zero + RADIUS_GROWTH * size**0.5, zero, zero)

    def shares(self, lengths: Array, only_restores: Array | bool) -> Array:
        """Of a horizontal and a vertical step with these lengths, as (5) allows.

        If only feasibility is missing, a long horizontal step would spoil it again.
        """
        skipped = only_restores & (lengths[0] > lengths[1])
        return xp.minimum(quotient(self.radius, lengths, 1), 1) * xp.stack([~skipped, True])

    def after_success(self, length: Array, good: Array, is_first_try: Array) -> "Regularization":
        sigma = self.sigma / (1 + (FALL - 1) * (good & is_first_try))
        shift = sigma * length
        # A λ above σ‖s‖ came from the inertia or from a rejection, and may be far too large.
        was_raised = self.shift > self.sigma * length
        shift = xp.where(was_raised, xp.minimum(shift, self.shift / FALL), shift)
        radius = xp.maximum(self.radius, (1 + (RADIUS_GROWTH - 1) * good) * length)
        return self._replace(sigma=within_range(sigma), radius=radius, shift=shift)

    def after_failure(self, prediction: Prediction, outcome: Outcome) -> "Regularization":
        """σ rises to where the cubic term is the model's error, and to where λ begins to matter."""
        length = prediction.length
        error = finite_or_zero(3 * xp.abs(outcome.predicted - outcome.actual) / length**3)
        curvature = prediction.curvature + self.shift
        sigma = within_range(
            xp.fmax(xp.maximum(2 * self.sigma, error), quotient(curvature, length))
        )
        radius = RADIUS_FALL * xp.fmin(length, self.radius)
        # The error may be that of an overflow, so λ rises by a bounded factor.
        shift = xp.maximum(self.shift, xp.minimum(sigma * radius, curvature / FIRST_SIGMA))
        return self._replace(sigma=sigma, radius=radius, shift=shift)

    def loosened(self) -> "Regularization":
        """To go on from a point at which the steps had ended."""
        sigma = xp.minimum(self.sigma, FIRST_SIGMA)
        return self._replace(sigma=sigma, radius=xp.maximum(self.radius, 1), shift=0 * sigma)
