"""LDLᵀ without pivoting for a symmetric block tridiagonal matrix, in a depth that grows as log n.

No two even blocks are coupled, so they can all be eliminated at once. What is left is block
tridiagonal again, with half as many blocks. This is block cyclic reduction. It is Gaussian
elimination in another order, so its pivots have the matrix's inertia.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import fori_loop

_matmul = jax.vmap(linalg.matmul)


class Level(NamedTuple):
    """The blocks that are eliminated together, each of which is LDLᵀ."""

    pivots: Array  # D
    inverse: Array  # L⁻¹
    couplings: Array  # W = L⁻¹[B C], where B and C couple a block to those before and after it


def _eliminated(blocks: Array, couplings: Array) -> Level:
    """The row operations that make each block triangular, applied to [block, B, C, I]."""
    width = blocks.shape[-1]
    eye = jnp.broadcast_to(np.eye(width, dtype=blocks.dtype), blocks.shape)

    def clear_column(k: Array, table: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, k, 1)
        multiples = jnp.where(np.arange(width) > k, row[:, :width] / pivot, 0)
        return table - multiples[:, :, None] * row[:, None]

    table = jnp.concatenate([blocks, couplings, eye], axis=2)
    table = fori_loop(0, width - 1, clear_column, table)
    triangles, couplings, inverse = jnp.split(table, [width, 3 * width], axis=2)
    return Level(jax.vmap(linalg.diagonal)(triangles), inverse, couplings)


def _left_after(own: Array, from_before: Array, from_after: Array) -> Array:
    """What each odd block keeps, once the even blocks on both sides have taken their parts."""
    return own - from_before[: len(own)] - _padded(from_after[1:], len(own))


def _padded(blocks: Array, count: int) -> Array:
    """The first `count` blocks, with zeros for those that are missing."""
    return jnp.pad(blocks[:count], ((0, max(count - len(blocks), 0)), (0, 0), (0, 0)))


def _shifted(blocks: Array, count: int) -> Array:
    """The same, after one block of zeros."""
    return _padded(jnp.pad(blocks, ((1, 0), (0, 0), (0, 0))), count)


def factor(blocks: Array, below: Array) -> list[Level]:
    """`blocks` are on the diagonal, and `below[i]` is under `blocks[i]`. The last of those is 0."""
    width = blocks.shape[-1]
    levels = []
    while len(blocks):
        even = blocks[::2]
        before = _shifted(below[1::2], len(even))
        level = _eliminated(even, jnp.concatenate([before, below[::2].mT], axis=2))
        levels.append(level)
        # The Schur complement subtracts WᵀD⁻¹W from the two neighbours and their coupling.
        taken = _matmul(level.couplings.mT, level.couplings / level.pivots[:, :, None])
        blocks = _left_after(blocks[1::2], taken[:, width:, width:], taken[:, :width, :width])
        below = -_padded(taken[1:, width:, :width], len(blocks))
    return levels


def solve(levels: list[Level], right: Array) -> Array:
    """For each column of `right`, whose rows are in blocks."""
    width = right.shape[1]
    halves = []
    for level in levels:
        half = _matmul(level.inverse, right[::2])
        taken = _matmul(level.couplings.mT, half / level.pivots[:, :, None])
        right = _left_after(right[1::2], taken[:, width:], taken[:, :width])
        halves.append(half)

    solution = right
    for level, half in zip(reversed(levels), reversed(halves), strict=True):
        count = len(half)
        after = _padded(solution, count)
        neighbours = jnp.concatenate([_shifted(solution, count), after], axis=1)
        half -= _matmul(level.couplings, neighbours)
        even = _matmul(level.inverse.mT, half / level.pivots[:, :, None])
        both = jnp.stack([even, after], axis=1).reshape(2 * count, *even.shape[1:])
        solution = both[: count + len(solution)]
    return solution
