"""LDLᵀ without pivoting for a symmetric block tridiagonal matrix, in a depth that grows as log n.

No two even blocks are coupled, so they can all be eliminated at once. What is left is block
tridiagonal again, with half as many blocks. This is block cyclic reduction. It is Gaussian
elimination in another order, so its pivots have the matrix's inertia.

Each level has shapes of its own, for which `jax.numpy` would trace every function anew. The
operations of `lax` are traced sooner.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arcjax._src.backend.control import fori_loop

# Blocks up to this width are multiplied by a sum that XLA fuses, and wider ones by a library.
WIDEST_FUSED = 32


class Level(NamedTuple):
    """The blocks that are eliminated together, each of which is LDLᵀ."""

    pivots: Array  # D, as a column
    inverse: Array  # L⁻¹
    couplings: Array  # W = L⁻¹[B C], where B and C couple a block to those before and after it


def _product(left: Array, right: Array, transposed: bool = False) -> Array:
    """left·right for each block, or leftᵀ·right."""
    inner = 1 if transposed else 2
    if left.shape[1] > WIDEST_FUSED:
        return lax.dot_general(left, right, (((inner,), (1,)), ((0,), (0,))))
    left = lax.transpose(left, (0, 2, 1)) if transposed else left
    terms = lax.mul(lax.expand_dims(left, (3,)), lax.expand_dims(right, (1,)))
    return lax.reduce_sum(terms, (2,))


def _every_second(blocks: Array, first: int) -> Array:
    return lax.slice_in_dim(blocks, min(first, len(blocks)), None, 2)


def _shifted(blocks: Array, places: int, count: int, gaps: int = 0) -> Array:
    """`count` blocks, of which the given ones begin at `places`. Zeros fill the rest."""
    length = len(blocks) + gaps * max(len(blocks) - 1, 0)
    padding = [(places, count - places - length, gaps), (0, 0, 0), (0, 0, 0)]
    return lax.pad(blocks, np.zeros((), blocks.dtype), padding)


def _halves(blocks: Array, axis: int) -> list[Array]:
    return list(lax.split(blocks, [blocks.shape[axis] // 2] * 2, axis))


def _reduced(odd: Array, for_before: Array, for_after: Array) -> Array:
    """The odd blocks, less what each even block takes from those before and after it."""
    taken = lax.add(_shifted(for_after, 0, len(odd)), _shifted(for_before, -1, len(odd)))
    return lax.sub(odd, taken)


def _eliminated(blocks: Array, before: Array, after: Array) -> Level:
    """The row operations that make each block triangular, applied to [block, B, C, I]."""
    width = blocks.shape[1]
    eye = lax.broadcast(np.eye(width, dtype=blocks.dtype), (len(blocks),))

    def clear_column(k: Array, table: Array) -> Array:
        row = lax.dynamic_slice_in_dim(table, k, 1, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 2, allow_negative_indices=False)
        # What is left of the block is symmetric, so its column under the pivot is the row's rest.
        column = lax.transpose(lax.slice_in_dim(row, 0, width, axis=2), (0, 2, 1))
        multiples = jnp.where(np.arange(width)[:, None] > k, lax.div(column, pivot), 0)
        return lax.sub(table, lax.mul(multiples, row))

    table = fori_loop(0, width - 1, clear_column, lax.concatenate([blocks, before, after, eye], 2))
    triangles, couplings, inverse = lax.split(table, [width, 2 * width, width], 2)
    entries = lax.reshape(triangles, (len(blocks), width**2, 1))
    return Level(lax.slice_in_dim(entries, 0, None, width + 1, 1), inverse, couplings)


def factor(blocks: Array, below: Array) -> list[Level]:
    """`blocks` are on the diagonal, and `below[i]` is under `blocks[i]`. The last of those is 0."""
    levels = []
    while len(blocks):
        even = _every_second(blocks, 0)
        before = _shifted(_every_second(below, 1), 1, len(even))
        after = lax.transpose(_every_second(below, 0), (0, 2, 1))
        level = _eliminated(even, before, after)
        levels.append(level)
        # The Schur complement subtracts WᵀD⁻¹W from the two neighbours and from their coupling.
        taken = _product(level.couplings, lax.div(level.couplings, level.pivots), transposed=True)
        (for_before, _), (between, for_after) = (_halves(rows, 2) for rows in _halves(taken, 1))
        blocks = _reduced(_every_second(blocks, 1), for_before, for_after)
        below = lax.neg(_shifted(between, -1, len(blocks)))
    return levels


def solve(levels: list[Level], right: Array) -> Array:
    """For each column of `right`, whose rows are in blocks."""
    forward = []
    for pivots, inverse, couplings in levels:
        # y = L⁻¹b for an even block, and its neighbours' right sides lose WᵀD⁻¹y.
        forward.append(_product(inverse, _every_second(right, 0)))
        taken = _product(couplings, lax.div(forward[-1], pivots), transposed=True)
        right = _reduced(_every_second(right, 1), *_halves(taken, 1))

    solution = right
    for (pivots, inverse, couplings), own in zip(levels[::-1], forward[::-1], strict=True):
        # x = L⁻ᵀD⁻¹(y − W·[the solutions before and after it])
        neighbours = lax.concatenate([_shifted(solution, place, len(own)) for place in (1, 0)], 1)
        left = lax.sub(own, _product(couplings, neighbours))
        even = _product(inverse, lax.div(left, pivots), transposed=True)
        count = len(even) + len(solution)
        solution = lax.add(_shifted(even, 0, count, gaps=1), _shifted(solution, 1, count, gaps=1))
    return solution
