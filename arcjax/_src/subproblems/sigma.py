"""Rules that set and adapt the regularization weight σ."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.backend.namespace import xp
from arcjax._src.subproblems.rays import Ray

# Below this share of the slope, the regularizer has no effect on a step.
IDLE_SHARE = 1e-12
# After f has levelled off along a step, the next may go this many times as far as it took to.
LEVELLED = 10
# From order 3, a failed step is shortened to where ρ would have been this.
AIMED_RATIO = 0.8


class _Judged(NamedTuple):
    ratio: Array
    accepted: Array
    actual: Array
    predicted: Array
    slope: Array
    step_norm: Array
    order: int


@jax.tree_util.register_pytree_node_class
class Trial(_Judged):
    """What a σ rule, `update(sigma, trial) -> sigma`, learns about the step just tried.

    It is a named tuple of the first seven attributes.

    Attributes:
        ratio: ρ, the actual decrease over the predicted one; −∞ if f was not finite.
        accepted: Whether the step was taken.
        actual: f(x) − f(x + s).
        predicted: The decrease of the Taylor polynomial, without the regularizer.
        slope: ∇f(x)ᵀs.
        step_norm: ‖s‖, in the regularizer's norm.
        order: p.
        terms: ∇ʲf[s, …, s]/j! for j = 0 to p, with 0 in place of f(x). They sum to −`predicted`.
        power: r in the regularizer σ‖s‖^r/r.
    """

    _terms: Array | None = None
    _power: float | None = None

    def __new__(
        cls,
        ratio: Array,
        accepted: Array,
        actual: Array,
        predicted: Array,
        slope: Array,
        step_norm: Array,
        order: int,
        *,
        terms: Array | None = None,
        power: float | None = None,
    ) -> Self:
        trial = super().__new__(cls, ratio, accepted, actual, predicted, slope, step_norm, order)
        trial._terms, trial._power = terms, power
        return trial

    @property
    def terms(self) -> Array:
        if self._terms is not None:
            return self._terms
        zero, higher = 0 * self.slope, -self.predicted - self.slope
        return xp.stack([zero, self.slope, higher, *[zero] * self.order][: self.order + 1])

    @property
    def power(self) -> float:
        return self.order + 1 if self._power is None else self._power

    def _replace(self, **changes: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        return type(self)(**self._asdict() | {"terms": self._terms, "power": self._power} | changes)

    def tree_flatten(self) -> tuple[tuple[Any, ...], float | None]:
        return (*self, self._terms), self._power

    @classmethod
    def tree_unflatten(cls, power: float | None, leaves: tuple[Any, ...]) -> Self:
        return cls(*leaves[:-1], terms=leaves[-1], power=power)


SigmaRule = Callable[[Array, Trial], Array]


def example_update(order: int, power: float, rule: SigmaRule, x: Array) -> Array:
    """For tracing a user's rule ahead of the solve."""
    sigma, ratio, actual, predicted, slope, length = (x[0] + place for place in range(6))
    terms = x[0] * xp.arange(order + 1, dtype=x.dtype)
    judged = ratio, ratio > 0, actual, predicted, slope, length
    return rule(sigma, Trial(*judged, order, terms=terms, power=power))


class ClassicSigma(eqx.Module):
    """The papers' rule: shrink σ after a very successful step, and grow it after a failure.

    Args:
        shrink: The factor when ρ > `very_successful`.
        grow: The factor when the step is rejected.
        very_successful: η₂.
        minimum: σ_min.
    """

    shrink: float = 0.5
    grow: float = 2.0
    very_successful: float = 0.9
    minimum: float = 1e-16

    def __check_init__(self) -> None:
        checks.between("shrink", self.shrink, 0, 1 + 1e-15)
        checks.between("grow", self.grow, 1, float("inf"))
        checks.between("very_successful", self.very_successful, 0, 1)
        checks.between("minimum", self.minimum, 0, float("inf"))

    def __call__(self, sigma: Array, trial: Trial) -> Array:
        lowered = xp.maximum(self.shrink * sigma, self.minimum)
        kept = xp.where(trial.ratio > self.very_successful, lowered, sigma)
        return xp.where(trial.accepted, kept, self.grow * sigma)  # high-order (2.10)


class InterpolatedSigma(eqx.Module):
    """Move σ toward the value at which the model would have matched f at the trial point.

    This follows Gould, Porcelli and Toint (2012), with the limits after a failure put on the
    next step's length and not on σ, so that no constant has units. At order 2 that length is
    between a twentieth and a half of the last, and after ρ > 0.5, σ falls 2 to 20 times. From
    order 3 it is between a tenth and a half, and is found on the whole Taylor polynomial along
    the step, as by Cartis, Hauser, Liu, Welzel and Zhu.
    """

    def __call__(self, sigma: Array, trial: Trial) -> Array:
        quadratic = trial.order <= 2 and trial.power == trial.order + 1
        # From order 3 the polynomial is unbounded below, so a σ that only matches is too bold;
        # and a step's length answers to σ more weakly, so σ must be free to fall further.
        shortest, margin, least, most = (0.05, 1, 0.05, 0.5) if quadratic else (0.1, 3, 1e-6, 1)
        # Each σ below is a multiple of the present one, whose share of the slope is σ‖s‖^r.
        share = sigma * trial.step_norm ** (trial.power - 2) * trial.step_norm**2
        error = xp.where(trial.ratio > -xp.inf, trial.predicted - trial.actual, xp.inf)
        # An overshoot seldom leaves f just as it was. A ρ near 0 shows that f has levelled off, at
        # about √|ρ| of the step.
        longest = xp.clip(LEVELLED * xp.sqrt(xp.abs(trial.ratio)), shortest, 0.5)
        raised = (_on_quadratic if quadratic else _on_polynomial)(trial, error, shortest, longest)
        factor = xp.where(trial.accepted, margin * xp.abs(trial.power * error), raised) / share
        # Once σ no longer shapes the step, a smaller one would only take longer to undo.
        lowered = xp.where(share > -IDLE_SHARE * trial.slope, xp.clip(factor, least, most), 1)
        kept = xp.where(trial.ratio > 0.5, lowered, 2)
        return sigma * xp.where(trial.accepted, kept, xp.where(factor > 2, factor, 2))


def _on_quadratic(trial: Trial, error: Array, shortest: float, longest: Array) -> Array:
    """σ‖s‖^r after a failure: what matches f, if the next step is then within these fractions."""
    curvature = -2 * (trial.predicted + trial.slope)
    shortening_to = lambda fraction: -(trial.slope + fraction * curvature) / fraction**trial.order
    return xp.clip(trial.power * error, shortening_to(longest), shortening_to(shortest))


def _on_polynomial(trial: Trial, error: Array, shortest: float, longest: Array) -> Array:
    """The same, with f taken as the Taylor polynomial plus a term of the next order."""
    ray = Ray(trial.terms, trial.power)
    fractions = ray.fractions
    good = error * fractions ** (trial.order + 1) <= (1 - AIMED_RATIO) * ray.decrease(fractions)
    return ray.weight(xp.clip(xp.max(xp.where(good, fractions, 0)), shortest, longest))


def first_sigma(value: Array, slope: Array, length: Array, power: float) -> Array:
    """The σ that matters only over `length`, where f has this value and this gradient's norm."""
    length = xp.where(length > 0, length, 1)
    force = xp.where(slope > 0, slope, xp.where(value != 0, xp.abs(value), 1) / length)
    return force / length / length ** (power - 2)
