"""A KKT matrix of any sparse pattern, factored on the host by QDLDL (Stellato et al., 2020)."""

import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from arcjax._src.backend.arrays import sums_at, take
from arcjax._src.backend.namespace import running, xp
from arcjax._src.kkt.base import Factored
from arcjax._src.kkt.colouring import Colouring, long_rows
from arcjax._src.kkt.sparse import Elimination
from arcjax._src.linalg.matrices import Sparse


def _call(function: Callable[..., Any], size: tuple[int, ...], *arrays: Array) -> Array:
    """`function(lane, *arrays)` on the host, with the arrays flat, for each lane of any vmap.

    Lanes have the same number if they share the first array. Floats travel as 32-bit words, since
    a callback's thread may not be in 64-bit mode.
    """
    dtype = arrays[0].dtype
    if running.host is not None:
        output = function(0, *(array.ravel() for array in arrays))
        return xp.asarray(output, dtype).reshape(size)

    def on_host(*given: Any) -> np.ndarray:
        floats = [np.ascontiguousarray(part).view(dtype) for part in given]
        numbers = np.arange(math.prod(floats[0].shape[:-1])).reshape(floats[0].shape[:-1])
        lanes = np.broadcast_shapes(*(part.shape[:-1] for part in floats))
        numbers = np.broadcast_to(numbers, lanes)
        floats = [np.broadcast_to(part, (*lanes, part.shape[-1])) for part in floats]
        outputs = [function(numbers[i], *(part[i] for part in floats)) for i in np.ndindex(lanes)]
        return np.asarray(outputs, dtype).ravel().view(np.uint32).reshape(lanes + shape.shape)

    as_words = lambda array: lax.bitcast_convert_type(array, np.uint32)
    shape = jax.eval_shape(as_words, jax.ShapeDtypeStruct(size, dtype))
    words = [as_words(array).ravel() for array in arrays]
    output = jax.pure_callback(on_host, shape, *words, vmap_method="expand_dims")
    return lax.bitcast_convert_type(output, dtype)


class General(Elimination):
    """The host keeps each lane's last factor, and with it the ordering that limits fill."""

    def __init__(self, colouring: Colouring, narrow: bool = False) -> None:
        from scipy import sparse

        super().__init__(colouring)
        self.precise = narrow  # It factors in float64, whatever the matrix's dtype.
        hessian, jacobian, size = colouring.hessian, colouring.jacobian, colouring.colours.size
        self._upper = np.flatnonzero(hessian.rows <= hessian.columns)
        self.size = size + jacobian.shape[0]
        rows = np.r_[hessian.rows[self._upper], jacobian.columns, np.arange(self.size)]
        columns = np.r_[hessian.columns[self._upper], size + jacobian.rows, np.arange(self.size)]
        self._targets = np.unique(columns * self.size + rows, return_inverse=True)[1]
        self._matrix = sparse.csc_matrix((np.ones(rows.size), (rows, columns)), (self.size,) * 2)
        self._lock = threading.Lock()
        self._lanes: dict[int, tuple[Any, Any]] = {}  # a matrix, and the solver that factored it

    def operations(self, most: float) -> float:
        """About those of one factorization, counted only until they pass `most`."""
        from scipy import sparse
        from scipy.sparse.linalg import spilu

        graph = sparse.csr_array(self._matrix + self._matrix.T)
        short = ~long_rows(graph)
        graph, border = graph[short][:, short], self.size - int(short.sum())
        # An incomplete factor that drops everything gives a minimum-degree order at little cost.
        dominant = sparse.csc_array(graph + graph.sum() * sparse.eye_array(graph.shape[0]))
        options = {"drop_tol": 1, "fill_factor": 1, "options": {"SymmetricMode": True}}
        order = np.argsort(spilu(dominant, permc_spec="MMD_AT_PLUS_A", **options).perm_c)
        later: Any = sparse.triu(graph[order][:, order], 1, "csr")
        indices, starts = later.indices.tolist(), later.indptr.tolist()
        inherited: dict[int, set[int]] = {}  # the fill that each column gets from its children
        total = 0
        for column in range(len(order)):
            below = inherited.pop(column, set())
            below.update(indices[starts[column] : starts[column + 1]])
            below.discard(column)
            total += (len(below) + border + 1) ** 2
            if total > most:
                break
            if below:
                parent = min(below)
                smaller, larger = sorted((below, inherited.get(parent, set())), key=len)
                larger |= smaller
                inherited[parent] = larger
        return total

    def _factored(self, lane: int, entries: np.ndarray) -> Any:
        import qdldl

        if lane not in self._lanes:
            # The constructor refuses a zero pivot, which an update merely leaves in D.
            matrix: Any = self._matrix.copy()
            matrix.data[:] = 0
            matrix.setdiag(1)
            self._lanes[lane] = matrix, qdldl.Solver(matrix, upper=True)
        matrix, solver = self._lanes[lane]
        if not np.array_equal(matrix.data, entries, equal_nan=True):
            matrix.data[:] = entries
            solver.update(matrix, upper=True)
        return solver

    def _count_negative(self, lane: int, entries: np.ndarray) -> float:
        with self._lock:
            pivots = self._factored(lane, entries).factors()[1]
        return np.sum(pivots < 0) if np.all(np.abs(pivots) > 0) else np.nan

    def _solve(self, lane: int, entries: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        with self._lock:
            solver = self._factored(lane, entries)
            return [solver.solve(row) for row in right.astype(np.float64).reshape(-1, self.size)]

    def factor(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Factored:
        terms = [take(hessian.entries, self._upper), jacobian.entries, primal, -dual]
        entries = sums_at(xp.concatenate(terms), self._targets, self._matrix.nnz)

        def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
            right = xp.concatenate([top, bottom], axis=1)
            solution = _call(self._solve, right.shape, entries, right)
            return solution[:, : primal.size], -solution[:, primal.size :]

        return Factored(_call(self._count_negative, (), entries) == dual.size, solve)
