"""The weighted residuals of a model on data."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.linalg import quotient, safe_norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.tracing.variables import is_floating


class Data(NamedTuple):
    x: Any
    y: Any  # without axes of length 1
    sigma: Any  # `None`, standard deviations that broadcast to y, or a covariance matrix
    correlated: bool
    omit: bool  # NaN in y marks a value to leave out
    sources: Any = None  # if x lacks the omitted rows: the model's row for each of y's
    args: Any = None  # the model's own, if rows are omitted


def size_of(array: Array) -> Array:
    return safe_norm(jnp.abs(array).ravel())


class Weighted:
    """Data made ready for a solve: no NaN, and errors turned into weights."""

    def __init__(self, data: Data) -> None:
        y, sigma = jnp.asarray(data.y), data.sigma
        self.present, self.correlated, self._sources = None, data.correlated, data.sources
        if data.omit:
            missing = jnp.isnan(y)
            if data.correlated:
                sigma = jnp.where(missing.ravel() | missing.reshape(-1, 1), jnp.eye(y.size), sigma)
            elif sigma is not None:
                sigma = jnp.where(missing, 1, sigma)
            y, self.present = jnp.where(missing, 0, y), ~missing
        self.y = y
        self.errors = jnp.linalg.cholesky(sigma) if data.correlated else sigma
        counted = jnp.ones(y.shape, bool) if self.present is None else self.present
        self.valid, finite = jnp.array(True), [data.x, y]
        if data.correlated:
            finite.append(self.errors)
        elif self.errors is not None:
            counted &= self.errors < jnp.inf
            self.valid = jnp.all(self.errors > 0)
        every = self.present is None and self.errors is None
        self.count = jnp.int32((y.size if every else jnp.sum(counted)) * (1 + jnp.iscomplexobj(y)))
        self.valid &= self.count > 0
        for leaf in filter(is_floating, jax.tree.leaves(finite)):
            self.valid &= jnp.all(jnp.isfinite(leaf))

    def residuals(self, prediction: Any) -> Array:
        prediction = jnp.asarray(prediction)
        if self._sources is not None:
            prediction = prediction.reshape(-1, *self.y.shape[1:])[self._sources]
        if prediction.size != 1 and prediction.squeeze().shape != self.y.shape:
            raise ValueError(
                f"`model` returned shape {prediction.shape} and `ydata` has shape {self.y.shape}; "
                "check that `xdata` and `ydata` have the same rows, and return one value for each."
            )
        return self._weighted(prediction.squeeze() - self.y)

    @functools.cached_property
    def variation(self) -> Array:
        """The norm of the residuals that the best constant leaves."""
        constant, values = self._weighted(jnp.ones_like(self.y)), self._weighted(self.y)
        constant = quotient(constant, size_of(constant))
        return size_of(values - constant * jnp.sum(constant * values))

    def resolution(self, precision: Precision) -> Array:
        """The most rounding in the residuals' norm that leaves the data's variation visible."""
        size = size_of(self._weighted(self.y))
        most = jnp.maximum(precision.coarse * self.variation, precision.half * size)
        return jnp.where(size > 0, most, jnp.inf)

    def _weighted(self, difference: Array) -> Array:
        if self.present is not None:
            difference = jnp.where(self.present, difference, 0)
        if self.errors is None:
            return difference
        if not self.correlated:
            return difference / self.errors
        whitened = jax.scipy.linalg.solve_triangular(self.errors, difference.ravel(), lower=True)
        return whitened.reshape(self.y.shape)
