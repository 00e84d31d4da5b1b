"""Matrices that are stored whole, stored by their pattern, or known only by products."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.arrays import sums_at, take
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import pytree, query, static, vmap
from arcjax._src.linalg import Operator, dot

# Products for the norms of an operator's rows, and the band in which such estimates count as equal.
ROW_PROBES, ROW_BAND = 8, 3


class Matrix(abc.ABC):
    @abc.abstractmethod
    def push(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def pull(self, weights: Array) -> Array:
        """The product with the transpose."""

    @abc.abstractmethod
    def scaled(self, rows: Array, columns: Array) -> "Matrix": ...

    @abc.abstractmethod
    def row_norms(self, columns: Array) -> Array:
        """Those of A·diag(columns)."""

    @abc.abstractmethod
    def column_norms(self, rows: Array) -> Array:
        """Those of diag(rows)·A."""

    def diagonal(self) -> Array | float:
        """0 where it is not known."""
        return 0.0


@pytree
class Full(Matrix):
    entries: Array

    def push(self, vector: Array) -> Array:
        return dot(self.entries, vector)

    def pull(self, weights: Array) -> Array:
        return dot(self.entries.T, weights)

    def scaled(self, rows: Array, columns: Array) -> "Full":
        return Full(rows[:, None] * self.entries * columns)

    def row_norms(self, columns: Array) -> Array:
        return linalg.norm(self.entries * columns)

    def column_norms(self, rows: Array) -> Array:
        return linalg.norm(self.entries.T * rows)

    def diagonal(self) -> Array:
        return linalg.diagonal(self.entries)

    def whole(self) -> Array:
        return self.entries


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Where a sparse matrix has entries, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def of(pattern: Any) -> "Places":
        entries = pattern.tocsr().tocoo()
        return Places(entries.row.astype(np.int32), entries.col.astype(np.int32), pattern.shape)


@pytree
class Sparse(Matrix):
    entries: Array
    places: Places = static()

    @staticmethod
    def zeros(places: Places, like: Array) -> "Sparse":
        return Sparse(xp.zeros(places.rows.size, like.dtype), places)

    def _by_row(self, terms: Array) -> Array:
        return sums_at(terms, self.places.rows, self.places.shape[0])

    def _by_column(self, terms: Array) -> Array:
        return sums_at(terms, self.places.columns, self.places.shape[1])

    def push(self, vector: Array) -> Array:
        return self._by_row(self.entries * take(vector, self.places.columns))

    def pull(self, weights: Array) -> Array:
        return self._by_column(self.entries * take(weights, self.places.rows))

    def scaled(self, rows: Array, columns: Array) -> "Sparse":
        at = self.places
        return Sparse(take(rows, at.rows) * self.entries * take(columns, at.columns), at)

    def row_norms(self, columns: Array) -> Array:
        return xp.sqrt(self._by_row((self.entries * take(columns, self.places.columns)) ** 2))

    def column_norms(self, rows: Array) -> Array:
        return xp.sqrt(self._by_column((self.entries * take(rows, self.places.rows)) ** 2))

    def diagonal(self) -> Array:
        """The pattern must hold all of it."""
        return take(self.entries, np.flatnonzero(self.places.rows == self.places.columns))

    def whole(self) -> Array:
        height, width = self.places.shape
        places = self.places.rows * width + self.places.columns
        return sums_at(self.entries, places, height * width).reshape(height, width)


@pytree
class Products(Matrix):
    """Its norms are estimates, good to a small factor."""

    forward: Operator
    backward: Operator

    def push(self, vector: Array) -> Array:
        return self.forward(vector)

    def pull(self, weights: Array) -> Array:
        return self.backward(weights)

    def scaled(self, rows: Array, columns: Array) -> "Products":
        forward = Partial(_between, rows, self.forward, columns)
        return Products(forward, Partial(_between, columns, self.backward, rows))

    def row_norms(self, columns: Array) -> Array:
        return _estimated_norms(self.forward, columns)

    def column_norms(self, rows: Array) -> Array:
        return _estimated_norms(self.backward, rows)


def _between(left: Array, product: Operator, right: Array, vector: Array) -> Array:
    return left * product(right * vector)


def _estimated_norms(product: Callable[[Array], Array], sizes: Array) -> Array:
    probes = linalg.generic_vector(ROW_PROBES * sizes.size, sizes.dtype).reshape(ROW_PROBES, -1)
    images = vmap(lambda probe: product(probe * sizes))(probes)
    norms = linalg.finite_or_zero(linalg.norm(images.T)) * (3 / ROW_PROBES) ** 0.5
    return (norms > 0) * linalg.typical(norms) * linalg.outliers(norms, ROW_BAND)


def jacobian_of(function: Operator, x: Array, dense: bool) -> Full | Products:
    return (
        _whole_jacobian(function, x)
        if dense
        else Products(*autodiff.both_products(function, x)[1:])
    )


@query
def _whole_jacobian(function: Operator, x: Array) -> Full:
    value, push, pull = autodiff.both_products(function, x)
    entries = linalg.as_matrix(pull, value) if value.size < x.size else linalg.as_matrix(push, x).T
    return Full(linalg.finite_or_zero(entries))
