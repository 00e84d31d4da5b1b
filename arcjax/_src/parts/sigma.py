"""Rules that set and adapt the regularization weight σ."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from arcjax._src import checks

# Below this share of the slope, the regularizer has no effect on a step.
IDLE_SHARE = 1e-12
# After f has levelled off along a step, the next may go this many times as far as it took to.
LEVELLED = 10


class Trial(NamedTuple):
    """What a σ rule, `update(sigma, trial) -> sigma`, learns about the step just tried.

    Attributes:
        ratio: ρ, the actual decrease over the predicted one; −∞ if f was not finite.
        accepted: Whether the step was taken.
        actual: f(x) − f(x + s).
        predicted: The decrease of the Taylor polynomial, without the regularizer.
        slope: ∇f(x)ᵀs.
        step_norm: ‖s‖, in the regularizer's norm.
        order: p.
    """

    ratio: Array
    accepted: Array
    actual: Array
    predicted: Array
    slope: Array
    step_norm: Array
    order: int


SigmaRule = Callable[[Array, Trial], Array]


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
        lowered = jnp.maximum(self.shrink * sigma, self.minimum)
        kept = jnp.where(trial.ratio > self.very_successful, lowered, sigma)
        return jnp.where(trial.accepted, kept, self.grow * sigma)  # high-order (2.10)


class InterpolatedSigma(eqx.Module):
    """Move σ toward the value at which the model would have matched f at the trial point.

    This follows Gould, Porcelli and Toint (2012), with the limits after a failure put on the
    next step's length and not on σ, so that no constant has units. At order 2 that length is
    between a twentieth and a half of the last, and after ρ > 0.5, σ falls 2 to 20 times.
    """

    def __call__(self, sigma: Array, trial: Trial) -> Array:
        order = trial.order
        # From order 3 the polynomial is unbounded below, so a σ that only matches is too bold;
        # and a step's length answers to σ more weakly, so σ must be free to fall further.
        shortest, margin, least, most = (0.05, 1, 0.05, 0.5) if order <= 2 else (0.2, 10, 1e-3, 1)
        # Each σ below is a multiple of the present one, whose share of the slope is σ‖s‖^(p+1).
        share = sigma * trial.step_norm ** (order - 1) * trial.step_norm**2
        error = jnp.where(trial.ratio > -jnp.inf, trial.predicted - trial.actual, jnp.inf)
        matching, curvature = (order + 1) * error, -2 * (trial.predicted + trial.slope)

        def shortening_to(fraction: Array | float) -> Array:
            """What puts the minimizer along s at this fraction of s."""
            return -(trial.slope + fraction * curvature) / fraction**order

        # An overshoot seldom leaves f just as it was. A ρ near 0 shows that f has levelled off, at
        # about √|ρ| of the step.
        longest = jnp.clip(LEVELLED * jnp.sqrt(jnp.abs(trial.ratio)), shortest, 0.5)
        raised = jnp.clip(matching, shortening_to(longest), shortening_to(shortest))
        factor = jnp.where(trial.accepted, margin * jnp.abs(matching), raised) / share
        # Once σ no longer shapes the step, a smaller one would only take longer to undo.
        lowered = jnp.where(share > -IDLE_SHARE * trial.slope, jnp.clip(factor, least, most), 1)
        kept = jnp.where(trial.ratio > 0.5, lowered, 2)
        return sigma * jnp.where(trial.accepted, kept, jnp.where(factor > 2, factor, 2))


def first_sigma(value: Array, slope: Array, length: Array, order: int) -> Array:
    """The σ that matters only over `length`, where f has this value and this gradient's norm."""
    length = jnp.where(length > 0, length, 1)
    force = jnp.where(slope > 0, slope, jnp.where(value != 0, jnp.abs(value), 1) / length)
    return force / length / length ** (order - 1)
