"""How the last steps went, and whether the phase has reached its end."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import norm, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.ssarcqk.barrier import SPENT
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.point import Point, Setting
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction

# Steps that shrink by less than this have stopped converging.
CONTRACTION = 0.9
# The rounding in f is a bound. A fall of this share of it is real if the model predicted as much.
VISIBLE = 1 / 16
# Steps that gain nothing before a phase has stalled. If the gradient promises a gain, f may only be
# too coarse to show it, as under a large constant, and then it takes this many times more.
MOST_IDLE = 3
BENEFIT_OF_DOUBT = 8
# Tries along negative curvature from one point.
MOST_ESCAPES = 10


class Remaining(NamedTuple):
    """What Newton's step should have left. Both are infinite after any other step."""

    error: Array  # in x
    gain: Array  # in the barrier problem: at most the step's own decrement
    contracts: Array


class Progress(NamedTuple):
    rejections: Array  # in a row
    idle: Array  # a weighted count of the steps in a row that gained nothing that can be seen
    escapes: Array  # tries along negative curvature
    motion: Array  # the last accepted step's largest entry

    @staticmethod
    def none(zero: Array) -> "Progress":
        return Progress(xp.int32(0), xp.int32(0), xp.int32(0), zero + xp.inf)

    @property
    def may_escape(self) -> Array:
        return self.escapes < MOST_ESCAPES

    def remaining(self, prediction: Prediction, outcome: Outcome, taken: Array) -> Remaining:
        contraction = xp.minimum(quotient(outcome.motion, self.motion), 1)
        error = outcome.motion * (contraction + (self.motion == xp.inf))
        decrement = 2 * xp.abs(prediction.lagrangian_decrease) + outcome.worth
        unknown = xp.where(taken & prediction.is_newton_step, 0, xp.inf)
        return Remaining(error + unknown, decrement + unknown, contraction <= CONTRACTION)

    def is_noise(self, prediction: Prediction, outcome: Outcome) -> Array:
        """Whether a step under a spent barrier is longer than the last and only spoils feasibility.

        On a face of minimizers, nothing but that barrier gives the step's matrix a curvature.
        """
        is_spent = (outcome.duality_gap > 0) & (outcome.duality_gap <= outcome.blur)
        is_idle = (xp.abs(outcome.predicted) <= outcome.blur) & (outcome.motion > self.motion)
        spoils = outcome.after > outcome.before + prediction.noise.violation
        return is_spent & is_idle & spoils & ~prediction.is_escape

    def after_success(
        self, prediction: Prediction, outcome: Outcome, precision: Precision
    ) -> "Progress":
        is_as_feasible = xp.abs(outcome.before - outcome.after) <= prediction.noise.violation
        is_unseen = is_as_feasible & (xp.abs(outcome.fall) <= outcome.rounding)
        gain = xp.minimum(outcome.fall, outcome.predicted)
        is_idle = (outcome.motion > CONTRACTION * self.motion) | (outcome.motion <= precision.eps)
        is_idle = is_idle & (gain <= VISIBLE * outcome.rounding)
        # Steps that grow as λ falls have yet to show what they can gain.
        is_idle = is_idle & (prediction.is_unregularized | (outcome.motion <= 2 * self.motion))
        blur = outcome.blur + precision.eps * precision.half
        is_promising = (outcome.predicted > blur) & (outcome.motion > precision.half)
        idleness = is_idle * xp.where(is_promising, 1, BENEFIT_OF_DOUBT)
        return Progress(
            rejections=0 * self.rejections,
            idle=is_unseen * (self.idle + idleness.astype(xp.int32)),
            escapes=self.escapes * (outcome.fall <= outcome.rounding),
            motion=outcome.motion,
        )

    def after_failure(self, prediction: Prediction) -> "Progress":
        rejections = self.rejections + ~prediction.is_escape
        return self._replace(rejections=rejections, escapes=self.escapes + prediction.is_escape)


def holds_within(setting: Setting, point: Point, model: Model, share: float) -> Array:
    """Whether each constraint holds to this share of its terms, or to the rounding of its unit."""
    shortfalls = xp.abs(setting.form.shortfalls(point.at.values)) / point.scaling.rows
    return xp.all(shortfalls <= share * model.terms + 4 * setting.precision.rounding)


def is_feasible(setting: Setting, point: Point, model: Model) -> Array:
    if setting.goal.feasibility is None:
        return holds_within(setting, point, model, setting.precision.accuracy)
    return setting.form.violation(point.at.values) <= setting.goal.feasibility


def lagrangian_gradient(setting: Setting, point: Point) -> Array:
    """In w and in the user's units, without the bounds' terms."""
    slacks = setting.multipliers(point.iterate)[setting.form.equalities :]
    unit = xp.where(point.optimizing, point.scaling.objective, 1)
    return unit * setting.form.join(point.at.lagrangian, slacks)


def optimality_at(setting: Setting, point: Point, model: Model) -> Array:
    gradient = lagrangian_gradient(setting, point)
    room = setting.barrier.ahead(point.iterate.pairs.gaps, gradient)
    size = norm(gradient * xp.minimum(room, 1))
    return xp.where(point.optimizing, size, quotient(size, norm(model.residuals)))


def fits_exactly(setting: Setting, point: Point) -> Array | bool:
    limit = setting.goal.residual_tol
    return limit is not None and xp.sqrt(2 * point.at.value) <= limit


class Ending(NamedTuple):
    settled: Array  # more steps would not improve the point
    stalled: Array  # that is because they fail, and not because they have converged


def ending(
    setting: Setting,
    point: Point,
    model: Model,
    progress: Progress,
    remaining: Remaining,
    weights: tuple[Array, Array],
    radius: Array,
) -> Ending:
    """`weights` are μ and the least that is of use."""
    precision = setting.precision
    barrier = setting.barrier
    weight, least = weights
    spent = weight <= SPENT * least
    stalled = (progress.idle >= MOST_IDLE * BENEFIT_OF_DOUBT) & spent | (radius <= precision.eps)
    arrived = (remaining.error <= precision.rounding) & (progress.motion <= precision.half)
    settled = stalled | spent & arrived
    if barrier.box is not None:
        # On a face of minimizers, steps do not shrink, and those of a weaker barrier are noise.
        gap = barrier.count * barrier.complementarity(point.iterate.pairs)
        is_negligible = xp.maximum(gap, remaining.gain) <= model.blur
        settled = settled | point.optimizing & is_negligible & ~remaining.contracts
    return computed_once(Ending(settled, stalled))
