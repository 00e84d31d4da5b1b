"""A KKT matrix that is banded once reordered, but for a border: a trajectory's, for one.

Short constraints go into the band. The border holds the long constraints, and the variables that
touch many others, such as a free final time.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend.arrays import sums_at, take
from arcjax._src.backend.namespace import running
from arcjax._src.kkt.base import Factored
from arcjax._src.kkt.colouring import Colouring, long_rows
from arcjax._src.kkt.general import General
from arcjax._src.kkt.sparse import Elimination
from arcjax._src.linalg.banded import band_factor, with_border
from arcjax._src.linalg.matrices import Places, Sparse


def _variable_order(entries: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """An order with a narrow band for entries at these places, and where its border begins."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    graph = sparse.csr_array((np.ones(entries.shape[1]), tuple(entries)), (size, size))
    graph = (graph + graph.T + sparse.eye_array(size)).tocsr()
    border = long_rows(graph)
    inner = np.flatnonzero(~border)
    graph = graph[inner][:, inner]
    edges = graph.tocoo()

    def width(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.max(place[edges.row] - place[edges.col]))

    order = min(np.arange(inner.size), reverse_cuthill_mckee(graph, True), key=width)
    return np.r_[inner[order], np.flatnonzero(border)], inner.size


def _stages(couplings: np.ndarray, size: int) -> np.ndarray:
    """A stage for each place in the band, so that only the same and adjacent stages are coupled.

    A stage ends with the last place that the one before is coupled to. Along a trajectory, the
    stages then are its nodes.
    """
    low, high = np.sort(couplings[:, np.all(couplings < size, axis=0)], axis=0)
    reach = np.arange(size)
    np.maximum.at(reach, low, high)
    reach = np.maximum.accumulate(reach).tolist()
    ends = [0]
    while ends[-1] < size - 1:
        ends.append(max(reach[ends[-1]], ends[-1] + 1))
    return np.searchsorted(ends, np.arange(size))


def _blocks(stages: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The `places` of each stage as a row, filled up with their number. Short stages share one."""
    counts = np.bincount(stages)
    width = int(counts.max())
    starts = []
    free = 0
    for count in counts.tolist():
        if free % width + count > width:
            free += -free % width
        starts.append(free)
        free += count
    slots = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(stages.size)
    blocks = np.full(free + -free % width, stages.size, np.int32)
    blocks[slots] = places[np.argsort(stages, kind="stable")]
    return blocks.reshape(-1, width)


class Variables:
    """Which variables the Hessian or a short constraint couples, and their order in a band."""

    def __init__(self, colouring: Colouring) -> None:
        from scipy import sparse

        hessian, jacobian = colouring.hessian, colouring.jacobian
        short = np.flatnonzero(~colouring.long_rows[jacobian.rows])
        owners = sparse.csr_array(
            (np.ones(short.size), (jacobian.rows[short], short)),
            (jacobian.shape[0], jacobian.rows.size),
        )
        shared = sparse.triu(owners.T @ owners).tocoo()
        self.pairs = np.stack([shared.row, shared.col])  # of entries in one short row
        self.upper = np.flatnonzero(hessian.rows <= hessian.columns)
        self.curved = np.stack([hessian.rows, hessian.columns])[:, self.upper]
        couplings = np.c_[self.curved, jacobian.columns[self.pairs]]
        order, self.inner = _variable_order(couplings, colouring.colours.size)
        self.place = np.argsort(order)
        self.stages = _stages(self.place[couplings], self.inner)

    def last_stages(self, jacobian: Places) -> np.ndarray:
        """The latest stage among each row's variables in the band."""
        places = self.place[jacobian.columns]
        inside = places < self.inner
        last = np.zeros(jacobian.shape[0], int)
        np.maximum.at(last, jacobian.rows[inside], self.stages[places[inside]])
        return last

    def middles(self, jacobian: Places) -> np.ndarray:
        """The mean place of each row's variables in the band."""
        places = self.place[jacobian.columns]
        inside = places < self.inner
        total = lambda terms: np.bincount(jacobian.rows, terms * inside, jacobian.shape[0])
        return total(places) / np.maximum(total(1), 1)


class Band(Elimination):
    """The order of the unknowns, and where each term of the matrix goes.

    If `interleaved`, a short constraint is not eliminated first but stands amid its variables, as
    in a Riccati recursion. That takes about twice the work, and does not square the condition.
    """

    def __init__(self, colouring: Colouring, variables: Variables, interleaved: bool) -> None:
        super().__init__(colouring)
        jacobian, size = colouring.jacobian, colouring.colours.size
        self.precise, self.keeps = interleaved, colouring.long_rows | interleaved
        self.kept = np.flatnonzero(self.keeps)
        self.kept_entries = np.flatnonzero(self.keeps[jacobian.rows])
        self.upper = variables.upper
        self.pairs = variables.pairs[:, ~self.keeps[jacobian.rows[variables.pairs[0]]]]

        middles = np.where(colouring.long_rows, size, variables.middles(jacobian))
        ranks = np.r_[variables.place, middles[self.kept]]
        self.order = np.argsort(ranks, kind="stable")
        self.place, self.inner = np.argsort(self.order), int(np.sum(ranks < variables.inner))
        self.border = ranks.size - self.inner

        # In a block, a constraint comes after its last variable. With none of its variables before
        # it, its pivot would be its tiny `dual`, and float32 would lose the block's neighbours.
        in_band = self.place < self.inner
        own_stages = variables.stages[np.minimum(variables.place, variables.inner - 1)]
        stages = np.r_[own_stages, variables.last_stages(jacobian)[self.kept]]
        self.blocks = _blocks(stages[in_band], self.place[in_band])

        multiplier = size + np.cumsum(self.keeps) - 1
        coupled = np.stack([jacobian.columns, multiplier[jacobian.rows]])[:, self.kept_entries]
        diagonal = np.tile(np.arange(ranks.size), (2, 1))
        ends = self.place[np.c_[variables.curved, jacobian.columns[self.pairs], coupled, diagonal]]
        low, high = np.sort(ends, axis=0)
        self.width = int(np.max((high - low)[high < self.inner]))
        self.in_band = self.inner * (self.width + 1)
        self.targets = np.where(
            high < self.inner,
            low * (self.width + 1) + high - low,
            self.in_band + low * self.border + high - self.inner,
        )

    @property
    def operations(self) -> int:
        return self.inner * (self.width + self.border + 1) ** 2

    @functools.cached_property
    def _general(self) -> General:
        return General(self.colouring, narrow=self.precise)

    def _assemble(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Array:
        first, second = self.pairs
        weighted = jacobian.entries / take(dual, jacobian.places.rows)
        terms = [
            take(hessian.entries, self.upper),
            take(weighted, first) * take(jacobian.entries, second),
            take(jacobian.entries, self.kept_entries),
            primal,
            -take(dual, self.kept),
        ]
        total = self.in_band + (self.inner + self.border) * self.border
        return sums_at(jnp.concatenate(terms), self.targets, total)

    def factor(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Factored:
        if running.host is not None:  # Python would take far longer over each row than QDLDL.
            return self._general.factor(hessian, jacobian, primal, dual)
        size = primal.size
        flat, inner = self._assemble(hessian, jacobian, primal, dual), self.inner
        factor = band_factor(flat[: self.in_band].reshape(inner, -1), self.blocks)
        if self.border:
            edge, corner = jnp.split(flat[self.in_band :].reshape(-1, self.border), [inner])
            factor = with_border(factor, edge, corner + jnp.triu(corner, 1).T)
        negative, solve = factor

        def with_kept_rows(top: Array, bottom: Array) -> tuple[Array, Array]:
            right = jnp.concatenate([top.T, take(bottom.T, self.kept)])
            step, kept = jnp.split(take(solve(take(right, self.order)), self.place).T, [size], 1)
            return step, -kept

        def with_all_rows(top: Array, bottom: Array) -> tuple[Array, Array]:
            top += jax.vmap(jacobian.pull)(jnp.where(self.keeps, 0, bottom / dual))
            step, kept = with_kept_rows(top, bottom)
            change = (bottom - jax.vmap(jacobian.push)(step)) / dual
            return step, change.at[:, self.kept].set(kept)

        definite = negative == self.kept.size
        return Factored(definite, with_kept_rows if self.keeps.all() else with_all_rows)
