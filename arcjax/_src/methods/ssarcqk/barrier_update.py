"""The barrier's weight μ.

After a step that only the bounds have shaped, μ is a share of the mean complementarity, as in
Mehrotra's rule (1992). It then falls with the violation, which keeps the multipliers bounded where
the constraints leave no interior. After any other step it waits until its problem is solved.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, largest
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.point import Point, Setting
from arcjax._src.methods.ssarcqk.trial import SHORT, Prediction

# μ falls by at least this factor, and at last quadratically. It is the first μ too, as in Ipopt.
FALL = 0.1
# Its problem is solved once the error is within so many μ.
ERROR = 30
# Unless the model is exact, μ stays above this share of the squared relative error in the gradient.
UNSOLVED = 1e-3
# The share of a user's tolerance that the barrier may take.
OF_TOLERANCE = 0.05
# μ rises after this many cut steps, and waits as many more for each next rise, so it cannot cycle.
MOST_CUTS = 3


def least_weight(setting: Setting, point: Point, model: Model) -> Array:
    """A μ whose effect on the solution is rounding, or is well within the tolerance.

    It is below what f can show, or a bound with a small multiplier would not be seen to hold.
    """
    precision = setting.precision
    count = setting.barrier.count
    x = xp.abs(setting.x(point)) / point.scaling.variables
    energy = dot(xp.abs(model.gradient[: model.size]), x + precision.coarse)
    energy = energy + precision.coarse * model.curvature * dot(x, x)
    energy = energy + model.restoring * dot(model.residuals, model.residuals)
    energy = energy + dot(xp.abs(model.multipliers), model.terms)
    least = xp.maximum(precision.eps * energy / count, precision.vanished * precision.half)
    enough = 0.0
    if (tol := setting.goal.tol) is not None:
        enough = OF_TOLERANCE * tol / point.scaling.objective / xp.sqrt(count)
    return xp.where(point.optimizing, xp.maximum(enough, precision.coarse * least), least)


def _dual_residual(setting: Setting, point: Point, model: Model) -> Array:
    return model.lagrangian - model.scale * setting.barrier.force(point.iterate.pairs.duals)


def safe_weight(setting: Setting, point: Point, model: Model) -> Array:
    """Below this μ, gaps would close before it is known which bounds hold, and steps would jam."""
    duals = point.iterate.pairs.duals
    forces = 1 + setting.form.join(model.forces) + model.scale * xp.sum(duals, axis=0)
    return UNSOLVED * largest(_dual_residual(setting, point, model) / forces) ** 2


def is_solved(setting: Setting, point: Point, model: Model, weight: Array, gain: Array) -> Array:
    """Whether the error in the barrier problem, or the `gain` that is left, is small beside μ."""
    barrier = setting.barrier
    pairs = point.iterate.pairs
    dual = largest(_dual_residual(setting, point, model))
    primal = largest(model.residuals + model.restoring * model.multipliers)
    off_centre = largest(barrier.present * (pairs.gaps * pairs.duals - weight))
    error = xp.maximum(xp.maximum(dual, primal), off_centre)
    return (error <= ERROR * weight) | (gain <= FALL * weight)


class Weight(NamedTuple):
    value: Array
    cuts: Array  # steps in a row that the bounds cut short
    rises: Array  # that those have caused

    @staticmethod
    def of(setting: Setting, value: Array) -> "Weight":
        return Weight(value * xp.any(setting.barrier.present), xp.int32(0), xp.int32(0))

    @staticmethod
    def first(setting: Setting, zero: Array) -> "Weight":
        return Weight.of(setting, zero + FALL)

    def monotone(self, solved: Array, level: Array) -> "Weight":
        """`level` is the size of the phase's objective for each bound."""
        lower = self.value * xp.minimum(FALL, self.value / level)
        return self._replace(value=xp.where(solved, lower, self.value))

    def adaptive(self, step: Prediction, complementarity: Array, monotone: "Weight") -> "Weight":
        """The last step's share stands in for that of Mehrotra's predictor, and saves a solve."""
        kept = xp.maximum(xp.minimum(FALL, complementarity), (1 - step.share) ** 3)
        cautious = xp.minimum(monotone.value, complementarity)
        value = xp.where(step.is_unregularized, kept * complementarity, cautious)
        cuts = (self.cuts + 1) * (step.share < SHORT)
        return self._replace(value=xp.minimum(value, 1 / FALL), cuts=cuts)

    def above(self, floor: Array, last: "Weight") -> "Weight":
        """The `floor` keeps μ from falling, and never raises it."""
        return self._replace(value=xp.maximum(self.value, xp.minimum(floor, last.value)))

    def unjammed(self, last: "Weight", nonconvex: Array) -> "Weight":
        """Under a weak barrier, a contact with a bound can move only by a few nodes a step."""
        jammed = nonconvex & (self.cuts >= MOST_CUTS * (1 + self.rises))
        raised = Weight(xp.maximum(last.value / FALL, self.value), 0 * self.cuts, self.rises + 1)
        return select(jammed, raised, self)
