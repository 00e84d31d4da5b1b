"""A sparse Hessian and Jacobian from a few products (Curtis, Powell and Reid, 1974)."""

import math
from typing import Any

import numpy as np
from jax import Array

from arcjax._src.backend.arrays import one_hot, take
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.linalg import finite_or_zero
from arcjax._src.linalg.matrices import Places, Sparse

# A row is long if it has over √n/2 entries, and over this many. At most so many are set apart.
SHORT_ROW, MOST_LONG_ROWS = 24, 128


def long_rows(pattern: Any) -> np.ndarray:
    """A mask of the few rows that would each need many colours, and fill a factor."""
    long = np.diff(pattern.tocsr().indptr) > max(SHORT_ROW, math.isqrt(pattern.shape[1]) // 2)
    return long & (long.sum() <= min(MOST_LONG_ROWS, pattern.shape[1] // 4))


def greedy_colours(pattern: Any) -> np.ndarray:
    """Colours for the columns, so that no row has two entries of one colour."""
    columns = pattern.tocsc()
    taken, colours = [0] * pattern.shape[0], []  # a bit for each colour that a row has
    indices, starts = columns.indices.tolist(), columns.indptr.tolist()
    for start, end in zip(starts, starts[1:], strict=False):
        used = 0
        for row in indices[start:end]:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in indices[start:end]:
            taken[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours)


class Colouring:
    """A long row of H is read from its column, and one of J by a product with the transpose."""

    def __init__(self, hessian: Any, jacobian: Any) -> None:
        from scipy import sparse

        self.hessian, self.jacobian = Places.of(hessian), Places.of(jacobian)
        self.long_columns, self.long_rows = long_rows(hessian), long_rows(jacobian)
        short: Any = sparse.vstack([hessian[~self.long_columns], jacobian[~self.long_rows]])
        colours = greedy_colours(short[:, ~self.long_columns])
        self.colours = np.empty(hessian.shape[0], np.int32)
        self.colours[~self.long_columns] = colours
        self.colours[self.long_columns] = colours.max() + 1 + np.arange(self.long_columns.sum())
        self.count = int(self.colours.max()) + 1

    def seeds(self, dtype: Any) -> Array:
        return one_hot(self.colours, self.count, dtype).T

    def hessian_from(self, images: Array) -> Sparse:
        """From its products with the `seeds`."""
        rows, columns, (size, _) = vars(self.hessian).values()
        mirrored = self.long_columns[rows]
        rows, columns = np.where(mirrored, columns, rows), np.where(mirrored, rows, columns)
        entries = take(images.ravel(), self.colours[columns] * size + rows)
        return Sparse(finite_or_zero(entries), self.hessian)

    def jacobian_from(self, images: Array, oracle: Oracle, x: Array) -> Sparse:
        rows, columns, (height, size) = vars(self.jacobian).values()
        known, places = images.ravel(), self.colours[columns] * height + rows
        if self.long_rows.any():
            picks = one_hot(np.flatnonzero(self.long_rows), height, x.dtype)
            whole = oracle.constraint_rows(x, picks)
            apart = known.size + (np.cumsum(self.long_rows) - 1)[rows] * size + columns
            known = xp.concatenate([known, whole.ravel()])
            places = np.where(self.long_rows[rows], apart, places)
        return Sparse(finite_or_zero(take(known, places)), self.jacobian)
