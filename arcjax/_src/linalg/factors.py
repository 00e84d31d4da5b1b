"""Cholesky factors of dense, Gram and tridiagonal matrices."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import arrays
from arcjax._src.backend.arrays import cholesky, entry, overwritten
from arcjax._src.backend.control import by_platform, computed_once, fori_loop, rarely
from arcjax._src.backend.namespace import running, xp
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


def triangular_factor(lower: Array) -> Factor:
    def solve(transpose: bool) -> Operator:
        # Solving from the left with the transposed rows gives LAPACK its own memory layout.
        return lambda rows: arrays.solve_lower(lower, rows.T, transpose).T

    return Factor(True, solve(False), solve(True))


def _inverse(lower: Array) -> Array:
    eye = xp.eye(len(lower), dtype=lower.dtype)
    return arrays.solve_lower(lower, eye)


def _by_size(size: int, eliminated: Callable[[], Array], library: Callable[[], Array]) -> Array:
    """The first where a factor is L⁻¹, from array operations, and else the second, for L."""
    if running.host is not None:
        return library()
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
        line, unit, below = computed_once(entry(matrix, k)), entry(eye, k), entry(lower.T, k)
        column, row = line * below * (1 / entry(line, k)), line * (1 - unit) + unit
        return matrix * (1 - xp.outer(below, unit)) - xp.outer(column, row)

    unroll = PIVOTS_PER_TRIP if size > UNROLLED_UP_TO else None
    table = fori_loop(np.int32(0), np.int32(size - 1), eliminate, matrix, unroll)
    roots = computed_once(xp.sqrt(linalg.diagonal(table)))  # XLA's own 1/√ is slower.
    return (table * lower + eye) * (1 / roots)[:, None]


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
    diagonal = xp.abs(linalg.diagonal(product))
    shift = xp.where(diagonal > 0, _shift(product) * diagonal, 1)
    return product + linalg.eye(len(product), product.dtype) * shift


def _shift(product: Array) -> float:
    return len(product) * Precision.of(product).rounding


def gram_factor(matrix: Array, rows: Array, weights: Array, remainder: Array) -> Factor:
    """Factor `matrix` = RRᵀ + remainder, where R = diag(weights)·rows.

    Where forming RRᵀ lost too many digits, a second pass makes this shifted Cholesky QR (Fukaya et
    al., 2020). Unlike Householder QR, it only sums along the rows, so sharded data stay in place.
    """
    diagonal = xp.abs(linalg.diagonal(matrix))

    def stored(inverted: bool) -> Array:
        first = (_eliminated if inverted else cholesky)(shifted(matrix))
        pivots = linalg.diagonal(first) ** (-2 if inverted else 2)

        def second_pass(first: Array) -> Array:
            inverse = first if inverted else _inverse(first)
            least = 16 * Precision.of(rows).rounding * _shift(matrix)
            floor = linalg.eye(len(rows), rows.dtype) * least * diagonal
            second = gram(matmul(inverse * weights, rows))
            second = second + matmul(matmul(inverse, remainder + floor), inverse.T)
            return matmul(_eliminated(second), first) if inverted else first @ cholesky(second)

        unsound = xp.any(pivots < SOUND * _shift(matrix) * diagonal)
        return rarely(unsound, second_pass, first, first)

    return _from_stored(_by_size(len(rows), lambda: stored(True), lambda: stored(False)))


def singular_directions(rows: Array, others: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of [rows, others], from the largest.

    Two Gram matrices keep the digits that one would lose, and sharded data stay in place.
    """
    inverse = inverse_cholesky(shifted(gram(rows)))
    values, vectors = linalg.eigh(gram(inverse @ rows))
    root = vectors * xp.sqrt(xp.maximum(values, 0))
    square = arrays.solve_lower(inverse, root)
    square = linalg.finite_or_zero(xp.concatenate([square, others], axis=1))
    directions, singular, _ = arrays.svd(square)
    return directions, singular


def tridiagonal_factor(diagonal: Array, below: Array, size: Array) -> Factor:
    """Factor the leading `size` rows, in O(size). `below[i]` couples rows i − 1 and i.

    The loops touch only scalars, so XLA compiles each to one native loop on the CPU.
    """

    if running.host is not None:
        return _tridiagonal_by_lapack(diagonal, below, int(size))

    def pivot(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reciprocals, last = carry
        last = 1 / xp.sqrt(entry(diagonal, i) - (entry(below, i) * last) ** 2)
        return overwritten(reciprocals, i, last), last

    zero = xp.zeros_like(diagonal)
    reciprocals, last = fori_loop(0, size, pivot, (zero, zero[0]))

    def sweep(rows: Array, downward: bool) -> Array:
        def substitute(count: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            solved, pending = carry
            i = count if downward else size - 1 - count
            if downward:
                value = (entry(rows.T, i) - entry(below, i) * pending) * entry(reciprocals, i)
                return overwritten(solved, i, value), value * entry(reciprocals, i)
            value = (entry(rows.T, i) - entry(reciprocals, i) * pending) * entry(reciprocals, i)
            return overwritten(solved, i, value), value * entry(below, i)

        start = xp.zeros_like(rows.T), xp.zeros_like(rows[:, 0])
        return fori_loop(0, size, substitute, start)[0].T

    definite = xp.isfinite(last) & (last > 0)
    return Factor(definite, lambda rows: sweep(rows, True), lambda rows: sweep(rows, False))


def _tridiagonal_by_lapack(diagonal: Array, below: Array, size: int) -> Factor:
    """The same on the host, where a loop over scalars is slow."""
    band = np.stack([diagonal[:size], np.append(below[1:size], 0 * below[0])[:size]])
    lower, failure = arrays.lapack("pbtrf", band.dtype)(band, lower=True) if size else (band, 1)
    definite: Any = np.bool_(not failure) & np.isfinite(lower).all()

    def solve(transpose: str, rows: Array) -> Any:
        solved = np.zeros_like(rows)
        solved[:, :size] = np.nan
        if definite:
            routine = arrays.lapack("tbtrs", band.dtype)
            solved[:, :size] = routine(lower, rows[:, :size].T, uplo="L", trans=transpose)[0].T
        return solved

    return Factor(definite, functools.partial(solve, "N"), functools.partial(solve, "T"))
