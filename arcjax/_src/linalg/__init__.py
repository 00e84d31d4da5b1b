"""Small operations on vectors and matrices."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from arcjax._src.backend import arrays
from arcjax._src.backend.control import by_platform, computed_once, while_loop
from arcjax._src.backend.namespace import running, xp
from arcjax._src.backend.queries import in_turn, vmap

Operator = Callable[[Array], Array]

# XLA splits a longer sum in stages, which it cannot fuse.
LONGEST_FUSED = 32
# OpenBLAS shares a longer inner product among threads. On a busy machine, waiting for them takes a
# hundred times as long as the product does.
LONGEST_UNTHREADED = 10_000
# Products of this many terms cost less than the call to a library, as do Gram matrices of few rows.
SMALL_PRODUCT, FEW_ROWS = 4096, 8


def identity(vector: Array) -> Array:
    return vector


def tiny(array: Any) -> float:
    return float(xp.finfo(array.dtype).tiny)


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis. XLA fuses a short sum with whatever produced it."""
    if running.host is not None and b.ndim == 1 and a.shape[-1:] == b.shape:
        return xp.einsum("i,i", a, b) if a.ndim == 1 and b.size > LONGEST_UNTHREADED else a @ b
    if a.ndim == 2 and b.ndim == 1 and b.size > LONGEST_FUSED:
        return a @ b
    return xp.sum(a * b, axis=-1)


def sums(*vectors: Array) -> tuple[Array, ...]:
    """The sum of each. Short ones share one kernel."""
    if vectors[0].size > 2 * LONGEST_FUSED or running.host is not None:
        return tuple(xp.sum(vector) for vector in vectors)
    zeros = [np.zeros((), vector.dtype) for vector in vectors]
    return tuple(lax.reduce(list(vectors), zeros, lambda a, b: list(map(lax.add, a, b)), (0,)))


def norm(vector: Array) -> Array:
    return xp.sqrt(dot(vector, vector))


def largest(vector: Array) -> Array:
    return xp.max(xp.abs(vector), initial=0)


def power_of_two(size: Array) -> Array:
    """One near `size`, or 1 if that is 0 or not finite. Dividing by it does not round."""
    size = xp.asarray(size)
    info = xp.finfo(size.dtype)
    whole = np.dtype(f"int{info.bits}")
    exponent = arrays.bitcast(size, whole) & ((2**info.nexp - 1) << info.nmant)
    power = arrays.bitcast(exponent, size.dtype)
    return xp.where((power > 0) & (power < xp.inf), xp.minimum(power, 1 / tiny(size)), 1)


def safe_norm(vector: Array) -> Array:
    """The norm along the last axis, even if the squares are outside the dtype's range."""
    unit = power_of_two(arrays.stop_gradient(xp.max(xp.abs(vector), axis=-1, initial=0)))
    return unit * norm(vector / unit[..., None])


def quotient(numerator: Any, denominator: Any, otherwise: Any = 0) -> Array:
    """`numerator / denominator` where the denominator is positive."""
    return xp.where(denominator > 0, numerator / denominator, otherwise)


def finite_or_zero(array: Array) -> Array:
    return xp.where(xp.isfinite(array), array, 0)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors. The values are NaN unless the matrix is finite.

    A GPU's library may fail or not return on NaN, so it is never given one.
    """
    values, vectors = arrays.eigh(finite_or_zero(matrix))
    return xp.where(xp.all(xp.isfinite(matrix)), values, xp.nan), vectors


def _maker(entries: int) -> Any:
    """NumPy for a small array, as a constant needs no kernel; a large one would bloat the code."""
    return np if entries <= SMALL_PRODUCT else xp


def eye(size: int, dtype: Any) -> Any:
    return _maker(size**2).eye(size, dtype=dtype)


def generic_vector(size: int, dtype: Any, seed: Any = None) -> Array:
    """A fixed vector with no structure for a problem's eigenvectors to be orthogonal to."""
    # Knuth's multiplicative hash, applied to a quadratic; it compiles faster than `jax.random`.
    maker = xp if isinstance(seed, Array) else _maker(size)
    index = maker.arange(1, size + 1, dtype=np.uint32)
    if seed is not None:
        index = index + maker.asarray(seed).astype(np.uint32) * np.uint32(size)
    index = index * np.uint32(2654435761)
    mixed = (index ^ (index >> 15)) * index
    return xp.asarray((mixed >> 8).astype(dtype) / 2**23 - 1)


def diagonal(matrix: Array) -> Array:
    """As a slice, which XLA fuses; `jnp.diagonal` is a gather."""
    return matrix.ravel()[:: len(matrix) + 1]


def typical(sizes: Array) -> Array:
    """The geometric mean of those that are positive."""
    count = xp.maximum(xp.sum(sizes > 0, dtype=sizes.dtype), 1)
    return xp.exp(xp.sum(xp.log(xp.where(sizes > 0, sizes, 1))) / count)


def outliers(sizes: Array, band: float) -> Array:
    """The factors by which noisy estimates lie outside a band around the typical one, or 1.

    Scaling by the noise itself would spread a clustered spectrum, and slow a Krylov method.
    """
    relative = xp.where(sizes > 0, sizes / typical(sizes), 1)
    return relative / xp.clip(relative, 1 / band, band)


def generic_signs(like: Array, seed: Any) -> Array:
    """Entries near ±1. They differ in size, so that two equal terms of a row cannot cancel."""
    vector = generic_vector(like.size, like.dtype, seed)
    return xp.where(vector < 0, -0.75, 0.75).astype(like.dtype) + vector / 2


def probe_rows(product: Operator, like: Array, most: Any, seed: Any) -> tuple[Array, Array]:
    """Estimates of the norms of an operator's rows, and how many generic vectors they took.

    One is enough to show that the operator is zero.
    """

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, total, _ = carry
        total = xp.hypot(total, product(computed_once(generic_signs(like, seed + count))))
        return count + 1, total, (count + 1 < most) & xp.any(total != 0)

    # The host's operator is no query, so its size shows only in a first product.
    zeros = xp.zeros_like(jax.eval_shape(product, like)) if running.host is None else 0 * like[0]
    start = xp.int32(0), zeros, xp.asarray(most > 0)
    count, total, _ = while_loop(lambda carry: carry[2], add, start)
    return finite_or_zero(total / xp.sqrt(count.astype(total.dtype))), count


def row_norms(product: Operator, like: Array, probes: Any) -> Array:
    return probe_rows(product, like, probes, 0)[0]


def as_matrix(operator: Callable[[Array], Any], like: Array, batch: int | None = None) -> Any:
    """The matrix whose i-th row is the operator's image of the i-th unit vector.

    The operator gets at most `batch` of those at once.
    """
    size = like.size
    if batch is None or size <= batch:
        # A host callback's rule for vmap refuses a NumPy array.
        return vmap(operator)(xp.asarray(eye(size, like.dtype)))
    count = -(-size // batch)  # Batches of one size compile once.
    units = xp.eye(count * -(-size // count), size, dtype=like.dtype).reshape(count, -1, size)
    images = in_turn(vmap(operator), units)
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:size], images)


def matmul(left: Array, right: Array) -> Array:
    """For small matrices, a fused sum beats the call to a matrix library."""
    small = left.size * right.shape[1] <= SMALL_PRODUCT and len(right) <= LONGEST_FUSED
    if small and running.host is None:
        return dot(left[:, None], right.T)
    return left @ right


def gram(rows: Array) -> Array:
    few = len(rows) <= FEW_ROWS and LONGEST_FUSED < rows.shape[1] <= SMALL_PRODUCT // len(rows)
    if few and running.host is None:
        # Neither calls a library: on the CPU, XLA has its own code for a matrix times a vector.
        return by_platform(
            lambda: lax.map(lambda row: rows @ row, rows), lambda: dot(rows[:, None], rows)
        )
    return matmul(rows, rows.T)
