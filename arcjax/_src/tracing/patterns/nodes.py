"""What is known of one array, and the record of which variables are coupled."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from scipy import sparse

from arcjax._src.tracing.arguments import Argument, contents, is_known, zeros

# The most entries in a pattern: for each variable, and in all. The way to one may hold more.
MOST_PER_VARIABLE, MOST_ENTRIES, ON_THE_WAY = 200, 2**25, 8


class TooDense(Exception):
    pass


class Node(NamedTuple):
    shape: tuple[int, ...]
    depends: Any = None  # `None` where nothing does
    value: Callable[[], Any] | None = None  # if no variable affects it
    sources: tuple[Argument, ...] = ()  # the program's arguments that the value comes from
    same_zeros: bool = False  # whether its zeros are just those of its one source

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self) -> Any:
        """The value, if it can be known now. The compiled program then serves that one alone."""
        if self.value is None or not all(source.ask(contents) for source in self.sources):
            return None
        return self.value()

    def nonzero(self) -> np.ndarray:
        """The entries that may be, tying the program to as little as will do."""
        everywhere = np.ones(self.shape, bool)
        if self.value is None or not all(source.closed_over for source in self.sources):
            return everywhere
        if self.same_zeros:
            known = self.sources[0].ask(zeros)
        else:
            visible = all(source.ask(is_known) for source in self.sources)
            known = visible and not np.all(self.value()) and self.read() is not None
        return np.asarray(self.value()) != 0 if known else everywhere


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def union(parts: Sequence[Any]) -> Any:
    parts = [part for part in parts if part is not None]
    return sum(parts[1:], parts[0]) if parts else None


def bind(equation: Any, arrays: Sequence[Any], **changes: Any) -> list[Any]:
    with jax.core.eval_context(), equation.ctx.manager:
        parameters = equation.primitive.get_bind_params(equation.params | changes)
        output = equation.primitive.bind(*arrays, **parameters)
    return list(map(np.asarray, output if equation.primitive.multiple_results else [output]))


class Couplings:
    """`hessian` has one of each pair of symmetric entries, and is `None` once it is dense."""

    def __init__(self, size: int) -> None:
        self.size, self.most = size, min(MOST_ENTRIES, MOST_PER_VARIABLE * size)
        self.hessian: Any = sparse.csr_array((size, size), dtype=bool)

    def variables(self) -> Any:
        return sparse.eye_array(self.size, dtype=bool, format="csr")

    def admit(self, entries: int) -> None:
        if entries > ON_THE_WAY * self.most:
            raise TooDense

    def product(self, left: Any, right: Any) -> Any:
        self.admit(np.diff(right.tocsr().indptr)[left.tocsr().indices].sum(dtype=np.int64))
        return sparse.csr_array(left @ right)

    def couple(self, first: Any, second: Any) -> None:
        """Entry by entry."""
        if first is None or second is None or self.hessian is None:
            return
        try:
            total = self.hessian + self.product(first.T, second)
        except TooDense:
            total = None
        self.hessian = None if total is None or total.nnz > self.most else total

    def gathered(self, node: Node, targets: Any, sources: Any, size: int) -> Any:
        """What `size` entries depend on, if each of `targets` reads its entry in `sources`."""
        if node.depends is None:
            return None
        rows, columns = (part.ravel() for part in np.broadcast_arrays(targets, sources))
        marks = sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (size, node.size))
        return self.product(marks, node.depends)

    def joined(self, nodes: Sequence[Node]) -> Node:
        """Their entries, one after another."""
        nothing = lambda node: sparse.csr_array((node.size, self.size), dtype=bool)
        parts = [nothing(node) if node.depends is None else node.depends for node in nodes]
        return Node((sum(node.size for node in nodes),), sparse.vstack(parts, "csr"))
