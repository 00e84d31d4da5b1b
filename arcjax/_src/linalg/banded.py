"""LDLᵀ without pivoting for a symmetric band matrix, which may have a dense border.

The CPU eliminates one row after another, which takes the least work. An accelerator would start
kernels for each row, so it uses cyclic reduction.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend.arrays import take
from arcjax._src.backend.control import by_platform, on_each_platform, scan
from arcjax._src.linalg import Operator, cyclic_reduction, eigh, quotient
from arcjax._src.linalg.cyclic_reduction import Level


class BandFactor(NamedTuple):
    negative: Array  # the number of pivots that are not positive
    solve: Operator  # for each column of a matrix


def band_factor(band: Array, blocks: np.ndarray) -> BandFactor:
    """Row i of `band` holds the matrix's column i, from the diagonal down.

    Each row of `blocks` lists unknowns, filled up with their total number, so that the matrix is
    block tridiagonal.
    """
    if band.shape[1] == 1:
        return BandFactor(_count_negative(band), lambda right: right / band)
    columns, levels = on_each_platform(
        lambda: _factor_by_rows(band), lambda: cyclic_reduction.factor(*_as_blocks(band, blocks))
    )

    def solve(right: Array) -> Array:
        return by_platform(
            lambda: _solve_by_rows(columns, right), lambda: _solve_by_blocks(levels, blocks, right)
        )

    negative = by_platform(
        lambda: _count_negative(columns[:, 0]),
        lambda: _count_negative(jnp.concatenate([level.pivots for level in levels])),
    )
    return BandFactor(negative, solve)


def with_border(factor: BandFactor, edge: Array, corner: Array) -> BandFactor:
    """The factor of [[B, edge], [edgeᵀ, corner]], from that of B and its Schur complement's."""
    size = len(edge)
    reach = factor.solve(edge)
    complement = _small_factor(corner - edge.T @ reach)

    def solve(right: Array) -> Array:
        outer = complement.solve(right[size:] - reach.T @ right[:size])
        return jnp.concatenate([factor.solve(right[:size]) - reach @ outer, outer])

    return BandFactor(factor.negative + complement.negative, solve)


def _small_factor(matrix: Array) -> BandFactor:
    """By eigenvalues on the CPU. An accelerator eliminates, to keep a library out of its loops."""

    def decomposed() -> tuple[Array, Array]:
        scale = quotient(1, jnp.sqrt(jnp.abs(jnp.diagonal(matrix))), 1)
        values, vectors = eigh(scale[:, None] * matrix * scale)
        return values, scale[:, None] * vectors

    def eliminated() -> tuple[Array, Array]:
        (level,) = cyclic_reduction.factor(matrix[None], jnp.zeros_like(matrix[None]))
        return level.pivots[0, :, 0], level.inverse[0].T

    # Either way the inverse is V·diag(values)⁻¹·Vᵀ, and the values have the matrix's inertia.
    values, vectors = by_platform(decomposed, eliminated)
    return BandFactor(
        _count_negative(values), lambda right: vectors @ (vectors.T @ right / values[:, None])
    )


def _count_negative(pivots: Array) -> Array:
    return jnp.sum(~(pivots > 0))


def _factor_by_rows(band: Array) -> Array:
    """Row i holds the pivot Dᵢ, and then L's column i under the diagonal."""
    width = band.shape[1] - 1

    def eliminate(owed: Array, column: Array) -> tuple[Array, Array]:
        """`owed` is what earlier pivots take from the next `width` rows and columns."""
        pivot = column[0] - owed[0, 0]
        rest = column[1:] - jnp.pad(owed[0, 1:], (0, 1))
        below = rest / pivot
        owed = jnp.pad(owed[1:, 1:], (0, 1)) + rest[:, None] * below
        return owed, jnp.concatenate([pivot[None], below])

    return scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]


def _solve_by_rows(columns: Array, right: Array) -> Array:
    pivots, below = jnp.split(columns, [1], axis=1)

    def down(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[1] - owed[0]
        return jnp.pad(owed[1:], ((0, 1), (0, 0))) + row[0][:, None] * entry, entry

    def up(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        entry = row[1] - jnp.sum(row[0][:, None] * later, axis=0)
        return jnp.concatenate([entry[None], later[:-1]]), entry

    zeros = jnp.zeros((below.shape[1], right.shape[1]), right.dtype)
    half = scan(down, zeros, (below, right))[1] / pivots
    return scan(up, zeros, (below, half), reverse=True)[1]


def _as_blocks(band: Array, blocks: np.ndarray) -> tuple[Array, Array]:
    """The blocks on the diagonal and under it, filled up by rows of the identity."""
    size, length = band.shape

    def entries(rows: Array, columns: Array) -> Array:
        low = jnp.minimum(rows[:, :, None], columns[:, None])
        high = jnp.maximum(rows[:, :, None], columns[:, None])
        inside = (high < size) & (high - low < length)
        stored = band.ravel()[jnp.where(inside, low * length + high - low, 0)]
        return jnp.where(inside, stored, 0)

    own = jnp.asarray(blocks)
    following = jnp.pad(own[1:], ((0, 1), (0, 0)), constant_values=size)
    filling = np.eye(blocks.shape[1], dtype=band.dtype) * (own == size)[:, None]
    return entries(own, own) + filling, entries(following, own)


def _solve_by_blocks(levels: list[Level], blocks: np.ndarray, right: Array) -> Array:
    size, columns = right.shape
    solution = cyclic_reduction.solve(levels, take(jnp.pad(right, ((0, 1), (0, 0))), blocks))
    places = np.argsort(blocks, axis=None)[:size].astype(np.int32)
    return take(solution.reshape(-1, columns), places)
