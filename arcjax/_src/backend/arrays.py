"""Operations that JAX and NumPy spell differently. A factor that does not exist holds NaN."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arcjax._src.backend.namespace import running


def stop_gradient(tree: Any) -> Any:
    return lax.stop_gradient(tree) if running.host is None else tree


def rsqrt(array: Array) -> Array:
    return lax.rsqrt(array) if running.host is None else 1 / array**0.5


def bitcast(array: Array, dtype: Any) -> Array:
    return lax.bitcast_convert_type(array, dtype) if running.host is None else array.view(dtype)


def one_hot(places: np.ndarray, size: int, dtype: Any) -> Any:
    """A row for each of the places."""
    if running.host is None:
        return jax.nn.one_hot(places, size, dtype=dtype)
    return (places[:, None] == np.arange(size)).astype(dtype)


def entry(array: Any, index: Array) -> Array:
    """`array[index]`, without the kernels that wrap a negative index."""
    if running.host is None:
        return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
    return array[index]


def overwritten(buffer: Any, index: Any, row: Any) -> Array:
    """The buffer with one new row; its last, if `index` is beyond that.

    The host writes in place, as XLA does, so the buffer must not be read again as it was.
    """
    if running.host is None:
        row = jnp.asarray(row, buffer.dtype)
        return lax.dynamic_update_index_in_dim(buffer, row, index, 0, allow_negative_indices=False)
    buffer = buffer if buffer.flags.writeable else buffer.copy()
    buffer[min(index, len(buffer) - 1)] = row
    return buffer


def replaced(array: Any, index: Any, value: Any) -> Array:
    """A copy of the array, with `value` at this index."""
    if running.host is None:
        return array.at[index].set(value)
    array = array.copy()
    array[index] = value
    return array


def take(vector: Array, places: np.ndarray) -> Array:
    """`vector[places]`, without the kernels that check and wrap indices."""
    if running.host is None:
        return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return vector[places]


def sums_at(values: Array, places: np.ndarray, size: int) -> Any:
    """For each of `size` places, the sum of the values that go there."""
    if running.host is None:
        zeros = jnp.zeros(size, values.dtype)
        return zeros.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return np.bincount(places, values, size).astype(values.dtype, copy=False)


@functools.cache
def lapack(name: str, dtype: Any) -> Callable[..., Any]:
    from scipy.linalg import get_lapack_funcs  # SciPy imports slowly.

    return get_lapack_funcs((name,), dtype=dtype)[0]


def cholesky(matrix: Array) -> Any:
    """The lower factor."""
    if running.host is None:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    lower, failure = lapack("potrf", matrix.dtype)(matrix, lower=True)
    return np.full_like(lower, np.nan) if failure else lower


def solve_lower(lower: Array, right: Array, transpose: bool = False) -> Any:
    """L⁻¹B, or L⁻ᵀB."""
    if running.host is None:
        return lax.linalg.triangular_solve(
            lower, right, left_side=True, lower=True, transpose_a=transpose
        )
    solution, failure = lapack("trtrs", lower.dtype)(lower, right, lower=True, trans=transpose)
    return np.full_like(solution, np.nan) if failure else solution


def eigh(matrix: Array) -> Any:
    """For a finite matrix."""
    if running.host is None:
        return jnp.linalg.eigh(matrix)
    return np.linalg.eigh(matrix / 2 + matrix.T / 2)


def svd(matrix: Array) -> Any:
    """The thin one. The singular values are NaN unless the matrix is finite."""
    if running.host is None:
        return lax.linalg.svd(matrix, full_matrices=False)
    finite = np.isfinite(np.asarray(matrix)).all()
    left, values, right = np.linalg.svd(np.where(finite, matrix, 0), full_matrices=False)
    return left, np.where(finite, values, np.nan), right


def pinv(matrix: Array) -> Any:
    """For a finite matrix."""
    # This is JAX's own threshold.
    rtol = 10 * max(matrix.shape) * float(jnp.finfo(matrix.dtype).eps)
    return (jnp if running.host is None else np).linalg.pinv(matrix, rtol=rtol)


def special() -> Any:
    """The module of special functions."""
    if running.host is None:
        return jax.scipy.special
    import scipy.special

    return scipy.special
