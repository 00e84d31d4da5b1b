"""A KKT matrix that is banded once reordered, but for a border: a trajectory's, for one.

Short constraints are eliminated into the band. The border holds the long constraints, and the
variables that touch many others, such as a free final time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.kernels.banded import band_factor
from arcjax._src.kernels.linalg import quotient
from arcjax._src.kernels.matrices import Sparse, sums_at, take
from arcjax._src.kkt.base import Factored
from arcjax._src.kkt.colouring import Colouring, long_rows
from arcjax._src.kkt.sparse import Elimination


class Band(Elimination):
    """The order of the unknowns, and where each term of the matrix goes."""

    def __init__(self, colouring: Colouring) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        super().__init__(colouring)
        hessian, jacobian, size = colouring.hessian, colouring.jacobian, colouring.colours.size
        self.apart = np.flatnonzero(colouring.long_rows)
        long = colouring.long_rows[jacobian.rows]
        self.long_entries, short = np.flatnonzero(long), np.flatnonzero(~long)
        owners = sparse.csr_array(
            (np.ones(short.size), (jacobian.rows[short], short)), (jacobian.shape[0], long.size)
        )
        pairs = sparse.triu(owners.T @ owners).tocoo()
        self.pairs = pairs.row, pairs.col  # of entries in one short row
        self.upper = np.flatnonzero(hessian.rows <= hessian.columns)

        first = np.r_[hessian.rows[self.upper], jacobian.columns[pairs.row], np.arange(size)]
        second = np.r_[hessian.columns[self.upper], jacobian.columns[pairs.col], np.arange(size)]
        graph = sparse.csr_array((np.ones(first.size), (first, second)), (size, size))
        graph = (graph + graph.T).tocsr()
        border = long_rows(graph)
        inner = np.flatnonzero(~border)
        graph = graph[inner][:, inner]
        edges = graph.tocoo()

        def width(order: np.ndarray) -> int:
            place = np.argsort(order)
            return int(np.max(place[edges.row] - place[edges.col]))

        order = min(np.arange(inner.size), reverse_cuthill_mckee(graph, True), key=width)
        self.order = np.r_[inner[order], np.flatnonzero(border)]
        self.place = np.argsort(self.order)
        self.inner, self.width = inner.size, width(order)
        self.border = size - inner.size + self.apart.size

        rank = size + np.cumsum(colouring.long_rows) - 1
        first = np.r_[self.place[first], self.place[jacobian.columns[long]], rank[self.apart]]
        second = np.r_[self.place[second], rank[jacobian.rows[long]], rank[self.apart]]
        low, high = np.minimum(first, second), np.maximum(first, second)
        self.in_band = self.inner * (self.width + 1)
        self.targets = np.where(
            high < self.inner,
            low * (self.width + 1) + high - low,
            self.in_band + low * self.border + high - self.inner,
        )

    @property
    def operations(self) -> int:
        return self.inner * (self.width + self.border + 1) ** 2

    def _assemble(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Array:
        first, second = self.pairs
        weighted = jacobian.entries / take(dual, jacobian.places.rows)
        terms = [
            take(hessian.entries, self.upper),
            take(weighted, first) * take(jacobian.entries, second),
            primal,
            take(jacobian.entries, self.long_entries),
            -take(dual, self.apart),
        ]
        total = self.in_band + (self.inner + self.border) * self.border
        return sums_at(jnp.concatenate(terms), self.targets, total)

    def factor(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Factored:
        size = primal.size
        flat, inner = self._assemble(hessian, jacobian, primal, dual), self.inner
        factor = band_factor(flat[: self.in_band].reshape(inner, -1))
        negative, solve = jnp.sum(~(factor.pivots > 0)), factor.solve

        if self.border:
            edge, corner = jnp.split(flat[self.in_band :].reshape(-1, self.border), [inner])
            reach = factor.solve(edge)
            schur = corner + jnp.triu(corner, 1).T - edge.T @ reach
            scale = quotient(1, jnp.sqrt(jnp.abs(jnp.diagonal(schur))), 1)
            values, vectors = jnp.linalg.eigh(scale[:, None] * schur * scale)
            negative, vectors = negative + jnp.sum(~(values > 0)), scale[:, None] * vectors

            def solve(right: Array) -> Array:
                reduced = right[inner:] - reach.T @ right[:inner]
                outer = vectors @ (vectors.T @ reduced / values[:, None])
                return jnp.concatenate([factor.solve(right[:inner]) - reach @ outer, outer])

        def both(top: Array, bottom: Array) -> tuple[Array, Array]:
            eliminated = jnp.where(self.colouring.long_rows, 0, bottom / dual)
            right = take((top + jax.vmap(jacobian.pull)(eliminated)).T, self.order)
            solution = solve(jnp.concatenate([right, take(bottom.T, self.apart)]))
            step = take(solution, self.place).T
            change = (bottom - jax.vmap(jacobian.push)(step)) / dual
            return step, change.at[:, self.apart].set(-solution[size:].T)

        return Factored(negative == self.apart.size, both)
