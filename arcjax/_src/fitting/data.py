"""Data as people hold them, and the weighted residuals of a model on them."""

from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src import checks
from arcjax._src.kernels.linalg import safe_norm
from arcjax._src.kernels.precision import Precision
from arcjax._src.problem.variables import ARRAYS, as_floating, default_float, is_floating, is_number


class Data(NamedTuple):
    x: Any
    y: Any  # without axes of length 1
    sigma: Any  # `None`, standard deviations that broadcast to y, or a covariance matrix
    correlated: bool
    omit: bool  # NaN marks a missing value


def _numbers(name: str, value: Any) -> Any:
    """An array in which a missing entry is NaN."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, as_floating(name, value.data))
    if hasattr(value, "isna") and np.any(np.asarray(value.isna())):
        value = value.to_numpy(dtype=float, na_value=np.nan)
    return as_floating(name, value)


def predictors(xdata: Any) -> Any:
    """One array, as SciPy makes of a sequence; or any other pytree, whose integers stay."""
    if type(xdata) in (list, tuple) and all(map(is_number, xdata)):
        return _numbers("xdata", xdata)
    if type(xdata) in (list, tuple):
        parts = type(xdata)(map(predictors, xdata))
        if not all(isinstance(part, ARRAYS) and part.shape == parts[0].shape for part in parts):
            return parts
        return (jnp if checks.is_traced(parts) else np).stack(parts)
    if hasattr(xdata, "__array__") or is_number(xdata) or isinstance(xdata, range):
        return _numbers("xdata", xdata)

    def column(leaf: Any) -> Any:
        if not (isinstance(leaf, list) or hasattr(leaf, "__array__")):
            return leaf
        numbers = _numbers("xdata", leaf)
        whole = not isinstance(leaf, np.ma.MaskedArray) and not checks.is_traced(leaf)
        if whole and np.asarray(leaf).dtype.kind in "iub":
            return np.asarray(leaf)
        return leaf if isinstance(leaf, jax.core.Tracer) else numbers

    return jax.tree.map(column, xdata, is_leaf=lambda node: isinstance(node, list))


def _refuse_rows(name: str, original: Any, tree: Any, omit: bool) -> None:
    given = jax.tree.leaves(original, is_leaf=lambda node: hasattr(node, "__array__"))
    masks = [np.ma.getmaskarray(v) for v in given if isinstance(v, np.ma.MaskedArray)]
    leaves = [
        np.asarray(v) for v in jax.tree.leaves(tree) if is_floating(v) and not checks.is_traced(v)
    ]
    if not omit and sum(np.isnan(v).sum() for v in leaves) <= sum(mask.sum() for mask in masks):
        omit = True
    for leaf in leaves:
        bad = np.isinf(leaf) if omit else ~np.isfinite(leaf)
        if bad.any():
            where = tuple(map(int, np.argwhere(np.atleast_1d(bad))[0]))
            row = where[0] if len(where) == 1 else where
            raise ValueError(
                f"`{name}` is {np.atleast_1d(leaf)[where]} at row {row}; "
                'mend or drop that row, or mark it NaN and pass nan_policy="omit".'
            )


def _refuse_lost_digits(x: Any) -> None:
    for leaf in jax.tree.leaves(x):
        if (
            default_float() == np.float32
            and isinstance(leaf, np.ndarray)
            and leaf.dtype == np.float64
        ):
            rows = np.atleast_2d(leaf.T if leaf.ndim == 2 and len(leaf) > leaf.shape[1] else leaf)
            error = np.fmax.reduce(np.abs(rows.astype(np.float32) - rows), axis=-1, initial=0)
            span = np.fmax.reduce(rows, axis=-1) - np.fmin.reduce(rows, axis=-1)
            if np.any((error > 1e-4 * span) & (span > 0)):
                raise ValueError(
                    "`xdata` varies by too little beside its size for float32, which JAX is "
                    'using; subtract an offset, or call jax.config.update("jax_enable_x64", True).'
                )


def _errors(sigma: Any, y: Any) -> tuple[Any, bool]:
    if sigma is None:
        return None, False
    correlated = sigma.shape == (y.size, y.size) and y.size > 1
    if not correlated:
        if sigma.size != 1 and sigma.squeeze().shape != y.shape:
            raise ValueError(
                f"`sigma` has shape {sigma.shape} and `ydata` has shape {y.shape}; pass one error "
                f"for each value, or a covariance matrix of shape {(y.size, y.size)}."
            )
        sigma = sigma.squeeze()
    if checks.is_traced(sigma):
        return sigma, correlated
    host = np.asarray(sigma)
    present = True if checks.is_traced(y) or host.ndim == 0 else ~np.isnan(np.asarray(y)).ravel()
    if np.any(bad := ((np.diagonal(host) if correlated else host.ravel()) <= 0) & present):
        raise ValueError(f"`sigma` is not positive at row {np.argmax(bad)}; pass positive errors.")
    if correlated and np.isfinite(host).all() and np.all(present):
        unit = host / np.sqrt(np.outer(np.diagonal(host), np.diagonal(host)))
        if not np.allclose(unit, unit.T, atol=1e-5) or np.linalg.eigvalsh(unit)[0] <= 0:
            raise ValueError("`sigma` is no covariance; pass a symmetric positive definite matrix.")
    return sigma, correlated


def clean(xdata: Any, ydata: Any, sigma: Any, nan_policy: str) -> Data:
    checks.one_of("nan_policy", nan_policy, ("raise", "omit"))
    omit, x, y = nan_policy == "omit", predictors(xdata), _numbers("ydata", ydata).squeeze()
    if y.size == 0 or (not checks.is_traced(y) and np.isnan(np.asarray(y)).all()):
        raise ValueError("`ydata` is empty, or all missing; pass at least one value.")
    errors = None if sigma is None else _numbers("sigma", sigma)
    for name, given, cleaned in (
        ("ydata", ydata, y),
        ("xdata", xdata, x),
        ("sigma", sigma, errors),
    ):
        _refuse_rows(name, given, cleaned, omit)
    _refuse_lost_digits(x)
    masked = any(isinstance(v, np.ma.MaskedArray) for v in jax.tree.leaves((xdata, ydata, sigma)))
    return Data(x, y, *_errors(errors, y), omit or masked)


def _by_row(leaf: Array, y: Array) -> tuple[Array, Array]:
    """The predictor with its NaN replaced by values that occur, and the rows of y they spoil."""
    missing = jnp.isnan(leaf)
    gaps = missing.squeeze()
    if gaps.shape == y.shape:
        return jnp.where(missing, jnp.nanmax(leaf), leaf), gaps
    if gaps.shape[1:] == y.shape:  # SciPy's layout: one predictor in each row
        along = tuple(range(1, leaf.ndim))
        return jnp.where(missing, jnp.nanmax(leaf, along, keepdims=True), leaf), gaps.any(0)
    if leaf.ndim and y.ndim and len(leaf) == len(y):
        rows = missing.reshape(len(y), -1).any(1).reshape(-1, *(1,) * (y.ndim - 1))
        return jnp.where(missing, jnp.nanmax(leaf, 0), leaf), rows
    return leaf, jnp.array(False)


class Weighted:
    """Data made ready for a solve: no NaN, and errors turned into weights."""

    def __init__(self, data: Data) -> None:
        x, y, sigma = data.x, jnp.asarray(data.y), data.sigma
        self.present, self.correlated = None, data.correlated
        if data.omit:
            missing, (leaves, structure) = jnp.isnan(y), jax.tree.flatten(x)
            for i, leaf in enumerate(leaves):
                if is_floating(leaf):
                    leaves[i], rows = _by_row(jnp.asarray(leaf), y)
                    missing |= rows
            if sigma is not None and data.correlated:
                missing |= jnp.isnan(jnp.diagonal(sigma)).reshape(y.shape)
                sigma = jnp.where(missing.ravel() | missing.reshape(-1, 1), jnp.eye(y.size), sigma)
            elif sigma is not None:
                missing |= jnp.isnan(sigma)
                sigma = jnp.where(missing, 1, sigma)
            x, y, self.present = structure.unflatten(leaves), jnp.where(missing, 0, y), ~missing
        self.x, self.y = x, y
        self.errors = jnp.linalg.cholesky(sigma) if data.correlated else sigma
        count = y.size if self.present is None else jnp.sum(self.present)
        self.count = jnp.int32(count * (1 + jnp.iscomplexobj(y)))
        self.valid = self.count > 0
        for leaf in filter(is_floating, jax.tree.leaves((x, y, self.errors))):
            self.valid &= jnp.all(jnp.isfinite(leaf))
        if self.errors is not None and not data.correlated:
            self.valid &= jnp.all(self.errors > 0)

    def residuals(self, prediction: Any) -> Array:
        prediction = jnp.asarray(prediction)
        if prediction.size != 1 and prediction.squeeze().shape != self.y.shape:
            raise ValueError(
                f"`model` returned shape {prediction.shape} and `ydata` has shape {self.y.shape}; "
                "check that `xdata` and `ydata` have the same rows, and return one value for each."
            )
        return self._weighted(prediction.squeeze() - self.y)

    def resolution(self, precision: Precision) -> Array:
        """The most rounding in the residuals' norm that leaves the data's variation visible."""
        mean = jnp.sum(self.y) / self.count.astype(self.y.dtype)
        size, variation = (
            safe_norm(jnp.abs(self._weighted(y)).ravel()) for y in (self.y, self.y - mean)
        )
        most = jnp.maximum(precision.coarse * variation, precision.half * size)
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
