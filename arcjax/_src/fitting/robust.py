"""The errors of a fit with a robust loss, which is an M-estimator.

With ψ the loss's slope in a residual, the covariance of p parameters from n values is

    K · Σψ²/(n − p) / mean(ψ′) · (Σ ψ′ᵢJᵢJᵢᵀ)⁻¹,  where K = 1 + (p/n)·var(ψ′)/mean(ψ′)².

This is the second of Huber's three estimates, "H2" in statsmodels. An outlier enters it only by its
ψ, which is bounded, and not by its loss.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.api import losses
from arcjax._src.fitting.uncertainty import length
from arcjax._src.linalg.precision import Precision


class Influence(NamedTuple):
    weights: Array  # √ψ′, for each row of the Jacobian
    size: Array  # ‖ψ‖
    mean: Array  # of ψ′
    variance: Array  # of ψ′

    @staticmethod
    def of(residuals: Array, loss: losses.Loss, scale: Array, count: Array) -> "Influence":
        """Only `count` of the residuals are data. The others are 0."""
        slopes, bends = losses.influence(residuals, loss, scale)
        at_zero = losses.influence(jnp.zeros(1, residuals.dtype), loss, scale)[1][0]
        present = count.astype(residuals.dtype)

        def mean(values: Array, absent: Array) -> Array:
            return (jnp.sum(values) - (residuals.size - present) * absent) / present

        # A weight has no root where ψ′ < 0. The others are scaled to make up for that.
        least = Precision.of(residuals).eps
        positive = jnp.maximum(bends, least)
        average = jnp.maximum(mean(bends, at_zero), least)
        weights = jnp.sqrt(positive * average / jnp.maximum(mean(positive, at_zero), least))
        variance = mean((bends - average) ** 2, (at_zero - average) ** 2)
        return Influence(weights, length(slopes), average, variance)

    def deviation(self, rank: Array, dof: Array) -> Array:
        """The root of the factor before the inverse."""
        correction = 1 + rank / (rank + dof) * self.variance / self.mean**2
        return self.size * jnp.sqrt(correction / dof / self.mean)
