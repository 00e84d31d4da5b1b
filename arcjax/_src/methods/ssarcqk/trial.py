"""What the model predicts of a step, and what the trial point then shows. Both are in units."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, largest, norm, quotient
from arcjax._src.methods.ssarcqk.model import Noise
from arcjax._src.methods.ssarcqk.point import Point, Setting

# A step is cut short if the bounds or the radius leave less than this share of it.
SHORT = 0.5
# A slack moves to its constraint's value, unless that is under this share of it.
SNAP = 0.99


class Prediction(NamedTuple):
    share: Array  # of the step, that the gaps and their duals let it take
    length: Array  # of the step in x that the model knows, which has no corrections
    curvature: Array  # of the model along the step, without the barrier
    decrease: Array  # in the phase's objective, with the barrier
    lagrangian_decrease: Array
    violation: Array  # that the linearized constraints leave
    noise: Noise
    is_f_type: Array  # it is meant to lower the objective, more than the violation
    is_unregularized: Array  # neither λ nor the radius has shaped it
    is_escape: Array  # it follows negative curvature

    @staticmethod
    def blank(zero: Array) -> "Prediction":
        no = xp.array(False)
        return Prediction(zero, zero, zero, zero, zero, zero, Noise(zero, zero), no, no, no)

    @property
    def is_newton_step(self) -> Array:
        return self.is_unregularized & (self.share > SHORT)


class Outcome(NamedTuple):
    motion: Array  # the largest entry of the step in x
    before: Array  # the violation at the current point
    after: Array
    worth: Array  # of the violation before, to the trial's multipliers
    force: Array  # the norm of those
    blur: Array  # what the violation's rounding is worth to them
    duality_gap: Array  # before
    fall: Array  # in the phase's objective, with the barrier
    rounding: Array  # in that fall
    actual: Array  # the fall in the Lagrangian
    predicted: Array
    ratio: Array


def with_slacks_reset(setting: Setting, trial: Point) -> Point:
    """A value that is rounding would raise a slack so far that its dual is lost."""
    form = setting.form
    iterate = trial.iterate
    slacks = iterate.w[form.size :]
    values = trial.at.values[form.equalities :]
    noise = setting.precision.rounding * trial.scaling.rows[form.equalities :]
    moves = values > xp.maximum(SNAP * slacks, noise)
    w = form.join(setting.x(trial), xp.where(moves, values, slacks))
    pairs = iterate.pairs._replace(gaps=setting.barrier.gaps(w, iterate.pairs.gaps))
    return trial._replace(iterate=iterate._replace(w=w, pairs=pairs))


def outcome_of(
    setting: Setting,
    point: Point,
    trial: Point,
    prediction: Prediction,
    weight: Array,
    finite: Array,
) -> Outcome:
    """For a barrier of this `weight`."""
    barrier = setting.barrier
    scaling = point.scaling
    old = point.iterate
    new = trial.iterate
    step = (setting.x(trial) - setting.x(point)) / scaling.variables
    residuals = setting.residuals(point)
    reached = setting.residuals(trial)
    before = norm(residuals)
    after = norm(reached)
    multipliers = setting.multipliers(new) * scaling.rows

    noise = prediction.noise
    in_f = (point.at.value - trial.at.value) / scaling.objective
    in_squares = (before - after) * (before + after) / 2
    fall = xp.where(point.optimizing, in_f, in_squares)
    units = setting.form.join(scaling.first_variables, xp.inf)
    fall = fall + weight * barrier.decrease(old.pairs.gaps, new.pairs.gaps, new.w - old.w, units)
    rounding = xp.where(point.optimizing, noise.objective, before * noise.violation)
    rounding = rounding + setting.precision.accuracy * weight * barrier.count
    # The Lagrangian's model is right to third order, so its ρ knows no Maratos effect.
    actual = fall + point.optimizing * dot(multipliers, reached - residuals)
    predicted = xp.where(point.optimizing, prediction.lagrangian_decrease, prediction.decrease)
    ratio = xp.where(finite, quotient(actual + rounding, predicted + rounding), -xp.inf)  # (24)
    force = norm(multipliers)
    outcome = Outcome(
        motion=largest(step),
        before=before,
        after=after,
        worth=dot(xp.abs(multipliers), xp.abs(residuals)),
        force=force,
        blur=force * noise.violation,
        duality_gap=barrier.count * barrier.complementarity(old.pairs),
        fall=fall,
        rounding=rounding,
        actual=actual,
        predicted=predicted,
        ratio=ratio,
    )
    return computed_once(outcome)
