"""Cholesky factors of dense, Gram and tridiagonal matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arcjax._src import linalg
from arcjax._src.backend.control import by_platform, computed_once, fori_loop, rarely
from arcjax._src.linalg import Operator, dot, gram, matmul
from arcjax._src.linalg.precision import Precision

# Up to this size, elimination in array operations beats a call to LAPACK, most of all under vmap.
UNROLLED_UP_TO = 12
# An accelerator eliminates up to this size, since XLA cannot keep a loop on the device if it calls
# a library's solver. It takes so many pivots in each trip, to start their kernels together.
ACCELERATED_UP_TO, PIVOTS_PER_TRIP = 64, 8
# A pivot this many times the shift has two digits, which is enough for a step.
SOUND = 100


class Factor(NamedTuple):
    """A factor L of LLᵀ, as solves with L and with its transpose, on rows of right sides."""

    definite: Array | bool  # if true, the solves may still show otherwise by giving NaN
    forward: Operator
    backward: Operator


def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN unless the matrix is positive definite."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def triangular_factor(lower: Array) -> Factor:
    def solve(transpose: bool) -> Operator:
        # Solving from the left with the transposed rows gives LAPACK its own memory layout.
        return lambda rows: (
            lax.linalg.triangular_solve(
                lower, rows.T, left_side=True, lower=True, transpose_a=transpose
            ).T
        )

    return Factor(True, solve(False), solve(True))


def _inverse(lower: Array) -> Array:
    eye = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)


def _by_size(size: int, eliminated: Callable[[], Array], library: Callable[[], Array]) -> Array:
    """The first where a factor is L⁻¹, from array operations, and else the second, for L."""
    if size <= UNROLLED_UP_TO:
        return eliminated()
    return by_platform(library, eliminated) if size <= ACCELERATED_UP_TO else library()


def inverse_cholesky(matrix: Array) -> Array:
    """L⁻¹, with NaN in it unless the matrix is positive definite."""
    return _by_size(len(matrix), lambda: _eliminated(matrix), lambda: _inverse(cholesky(matrix)))


def _eliminated(matrix: Array) -> Array:
    size = len(matrix)
    eye = np.eye(size, dtype=matrix.dtype)
    lower = np.tril(np.ones_like(eye), -1)

    def eliminate(k: Array, matrix: Array) -> Array:
        """LDLᵀ in place: each cleared column takes the entries that the identity's would."""
        # LLVM vectorizes products with these masks, where a select would become a branch.
        line, unit, below = computed_once(_at(matrix, k)), _at(eye, k), _at(lower.T, k)
        column, row = line * below * (1 / _at(line, k)), line * (1 - unit) + unit
        return matrix * (1 - jnp.outer(below, unit)) - jnp.outer(column, row)

    unroll = PIVOTS_PER_TRIP if size > UNROLLED_UP_TO else None
    table = fori_loop(np.int32(0), np.int32(size - 1), eliminate, matrix, unroll)
    roots = computed_once(jnp.sqrt(linalg.diagonal(table)))  # XLA's own 1/√ is slower.
    return (table * lower + eye) * (1 / roots)[:, None]


def _at(array: Any, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


def _from_stored(stored: Array) -> Factor:
    """From L⁻¹ or L, as `_by_size` chooses."""
    size = len(stored)
    _, forward, backward = triangular_factor(stored)
    return Factor(
        True,
        lambda rows: _by_size(size, lambda: dot(rows[:, None], stored), lambda: forward(rows)),
        lambda rows: _by_size(size, lambda: dot(rows[:, None], stored.T), lambda: backward(rows)),
    )


def dense_factor(matrix: Array) -> Factor:
    return _from_stored(
        _by_size(len(matrix), lambda: _eliminated(matrix), lambda: cholesky(matrix))
    )


def shifted(product: Array) -> Array:
    """RRᵀ, with a shift that rounding cannot make indefinite."""
    diagonal = jnp.abs(linalg.diagonal(product))
    shift = jnp.where(diagonal > 0, _shift(product) * diagonal, 1)
    return product + linalg.eye(len(product), product.dtype) * shift


def _shift(product: Array) -> float:
    return len(product) * Precision.of(product).rounding


def gram_factor(matrix: Array, rows: Array, weights: Array, remainder: Array) -> Factor:
    """Factor `matrix` = RRᵀ + remainder, where R = diag(weights)·rows.

    Where forming RRᵀ lost too many digits, a second pass makes this shifted Cholesky QR (Fukaya et
    al., 2020). Unlike Householder QR, it only sums along the rows, so sharded data stay in place.
    """
    diagonal = jnp.abs(linalg.diagonal(matrix))

    def stored(inverted: bool) -> Array:
        first = (_eliminated if inverted else cholesky)(shifted(matrix))
        pivots = linalg.diagonal(first) ** (-2 if inverted else 2)

        def second_pass(first: Array) -> Array:
            inverse = first if inverted else _inverse(first)
            least = 16 * Precision.of(rows).rounding * _shift(matrix)
            floor = linalg.eye(len(rows), rows.dtype) * least * diagonal
            second = gram(matmul(inverse * weights, rows))
            second += matmul(matmul(inverse, remainder + floor), inverse.T)
            return matmul(_eliminated(second), first) if inverted else first @ cholesky(second)

        unsound = jnp.any(pivots < SOUND * _shift(matrix) * diagonal)
        return rarely(unsound, second_pass, first, first)

    return _from_stored(_by_size(len(rows), lambda: stored(True), lambda: stored(False)))


def singular_directions(rows: Array, others: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of [rows, others], from the largest.

    Two Gram matrices keep the digits that one would lose, and sharded data stay in place.
    """
    inverse = inverse_cholesky(shifted(gram(rows)))
    values, vectors = linalg.eigh(gram(inverse @ rows))
    root = vectors * jnp.sqrt(jnp.maximum(values, 0))
    square = lax.linalg.triangular_solve(inverse, root, left_side=True, lower=True)
    square = linalg.finite_or_zero(jnp.concatenate([square, others], axis=1))
    directions, singular, _ = jnp.linalg.svd(square, full_matrices=False)
    return directions, singular


def tridiagonal_factor(diagonal: Array, below: Array, size: Array) -> Factor:
    """Factor the leading `size` rows, in O(size). `below[i]` couples rows i − 1 and i.

    The loops touch only scalars, so XLA compiles each to one native loop on the CPU.
    """

    def put(array: Array, i: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)

    def pivot(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reciprocals, last = carry
        last = 1 / jnp.sqrt(_at(diagonal, i) - (_at(below, i) * last) ** 2)
        return put(reciprocals, i, last), last

    zero = jnp.zeros_like(diagonal)
    reciprocals, last = fori_loop(0, size, pivot, (zero, zero[0]))

    def sweep(rows: Array, downward: bool) -> Array:
        def substitute(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            solved, pending = carry
            i = count if downward else size - 1 - count
            if downward:
                entry = (_at(rows.T, i) - _at(below, i) * pending) * _at(reciprocals, i)
                return put(solved, i, entry), entry * _at(reciprocals, i)
            entry = (_at(rows.T, i) - _at(reciprocals, i) * pending) * _at(reciprocals, i)
            return put(solved, i, entry), entry * _at(below, i)

        start = jnp.zeros_like(rows.T), jnp.zeros_like(rows[:, 0])
        return fori_loop(0, size, substitute, start)[0].T

    definite = jnp.isfinite(last) & (last > 0)
    return Factor(definite, lambda rows: sweep(rows, True), lambda rows: sweep(rows, False))
