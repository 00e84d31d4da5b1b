"""ρ, the actual decrease over the predicted one, and whether a step is taken."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, if_needed
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Point
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import dot
from arcjax._src.models.base import Evaluation
from arcjax._src.subproblems.base import Step
from arcjax._src.subproblems.sigma import Trial

# Two gradients that confirm the predicted decrease to this share are believed before f.
AGREEMENT = 0.01


class Noise(NamedTuple):
    """In f at the current point."""

    likely: Array
    cancelling: Array | float  # if f is a quadratic form whose terms cancel
    possible: Array  # if it is any difference of larger terms
    projection: Array | float  # from rounding in a set's projection, which moves x


def acceptance(
    actual: Array, predicted: Array, finite: Array, threshold: float, noise: Array | float = 0.0
) -> tuple[Array, Array]:
    """ρ, and whether it passes. Decreases below `noise` count as agreeing."""
    usable = finite & (predicted + noise > 0)
    ratio = xp.where(usable, (actual + noise) / (predicted + noise), -xp.inf)
    return ratio, ratio >= threshold


def taylor_decrease(step: Step, sigma: Array, power: float) -> Array:
    return step.decrease  # high-order (2.9)


def model_decrease(step: Step, sigma: Array, power: float) -> Array:
    return step.decrease - sigma * step.norm**power / power  # constrained LS (2.6)


def by_values(point: Point, trial: Point, step: Step, noise: Noise) -> Array:
    return point.value - trial.value


def by_values_or_gradients(point: Point, trial: Point, step: Step, noise: Noise) -> Array:
    """Where the difference in f is lost in rounding, the trapezoid rule still measures it."""
    difference = point.value - trial.value
    trapezoid = if_needed(
        AGREEMENT * xp.abs(difference) <= noise.possible,
        point.x.size,
        lambda: dot(point.gradient + trial.gradient, point.x - trial.x) / 2,
        difference,
    )
    agrees = xp.abs(trapezoid - step.decrease) <= AGREEMENT * step.decrease
    doubt = xp.where(agrees, noise.possible, noise.likely)
    lost = (xp.abs(difference - trapezoid) <= doubt) | (difference == 0) & (
        step.decrease <= noise.possible
    )
    return xp.where(lost, trapezoid, difference)


@dataclasses.dataclass(frozen=True)
class Ratio:
    problem: Problem
    actual: Callable[[Point, Point, Step, Noise], Array]
    predicted: Callable[[Step, Array, float], Array]
    threshold: float  # η₁
    order: int
    power: float

    def noise(self, point: Point, height: Array) -> Noise:
        precision, domain = self.problem.precision, self.problem.domain
        likely = precision.noise(point.value, point.magnitude)
        cancelling = 0.0 if point.magnitude is None else precision.eps * point.magnitude
        possible = likely + cancelling + precision.cancellation(point.value, height)
        projection = 0.0 if domain is None else domain.noise(point.x, point.gradient)
        return Noise(likely, cancelling, possible, projection)

    def __call__(
        self, point: Point, reached: Evaluation, step: Step, sigma: Array, noise: Noise
    ) -> Trial:
        actual = computed_once(self.actual(point, reached.point, step, noise))
        predicted, blur = self.predicted(step, sigma, self.power), noise.projection
        ratio, accepted = acceptance(actual, predicted, reached.usable, self.threshold, blur)
        if type(blur) is not float:  # σ must not answer to what the projection's rounding did.
            actual = xp.where(step.decrease < blur, step.decrease, actual)
        judged = ratio, accepted, actual, step.decrease, step.slope, step.norm
        return Trial(*judged, self.order, terms=step.terms, power=self.power)
