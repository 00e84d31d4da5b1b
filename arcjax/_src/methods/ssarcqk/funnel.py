"""Whether to take a step (Gould and Toint, 2010).

A step may lower the objective, the violation or the Lagrangian, so long as the violation stays in a
funnel. The funnel narrows whenever the objective did not fall. It keeps up with the radius while f
is lower than wherever steps have jammed, as a filter would allow.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.methods.ssarcqk.regularization import RADIUS_GROWTH
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction

# The share of its predicted decrease that the objective or the violation must keep. It is Ipopt's,
# as a gap that grows manyfold gains far less than its slope promises. Then the Lagrangian's share.
ETA_ARMIJO = 1e-8
ETA_LAGRANGIAN = 0.1
# What is left of the funnel when it narrows.
NARROWING = 0.9


def lowers_objective(prediction: Prediction, outcome: Outcome) -> Array:
    decrease = prediction.decrease
    return (outcome.fall + outcome.rounding >= ETA_ARMIJO * decrease) & (
        decrease > -outcome.rounding
    )


class Funnel(NamedTuple):
    width: Array  # the most violation that a step may leave
    record: Array  # the least f at which restoration has begun

    @staticmethod
    def first(zero: Array) -> "Funnel":
        return Funnel(zero, zero + xp.inf)

    @property
    def has_had_no_dead_end(self) -> Array:
        """After a restoration has failed, the record is −∞."""
        return self.record > -xp.inf

    def around(self, violation: Array, starts: Array) -> "Funnel":
        """Wide enough for the current point, whose rows may have new units.

        At the start it leaves room to double the violation, or a violation of one unit.
        """
        first = starts * 2 * xp.maximum(violation, 1)
        return self._replace(width=xp.maximum(xp.maximum(self.width, violation), first))

    def accepts(self, prediction: Prediction, outcome: Outcome, lenient: Array | bool) -> Array:
        """If it is `lenient`, any step within the funnel will do."""
        before = outcome.before
        after = outcome.after
        noise = prediction.noise.violation
        is_no_worse = (prediction.decrease > 0) | (after <= before + noise)
        f_type = lowers_objective(prediction, outcome) & is_no_worse
        gain = before - prediction.violation  # (18)
        restores = (gain > 0) & (before - after >= ETA_ARMIJO * gain) & (before > noise)
        h_type = ~prediction.is_f_type & (restores | (outcome.fall > outcome.rounding))
        # Where the constraints leave no interior, some gaps must close. The barrier then rises,
        # but by no more than the duality gap, within which f is unknown anyway.
        closes = restores & (outcome.fall > -outcome.duality_gap)
        is_as_modelled = outcome.ratio >= ETA_LAGRANGIAN
        is_as_modelled = is_as_modelled & (
            after <= prediction.violation + prediction.length + noise
        )
        helps = f_type | h_type | closes | is_as_modelled | lenient
        return helps & (after <= self.width + noise)

    def after(
        self, prediction: Prediction, outcome: Outcome, good: Array, value: Array
    ) -> "Funnel":
        """After a step from a point with f = `value` has been taken, and was `good` or not."""
        falls = outcome.fall > outcome.rounding
        narrows = ~falls & (outcome.before > prediction.noise.violation)
        narrowed = xp.clip((outcome.before + outcome.after) / 2, NARROWING * self.width, self.width)
        # The violation grows as the square of the step.
        wanted = xp.minimum(RADIUS_GROWTH**2 * outcome.after, 1)
        widened = xp.maximum(self.width, (good & falls & (value < self.record)) * wanted)
        return self._replace(width=xp.where(narrows, narrowed, widened))
