"""A function's sums over rows, estimated from evenly spaced ones.

Such a sample covers sorted data, and sharded rows stay on their devices.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.rows import operations
from arcjax._src.tracing.rows.graph import Axis, Graph, Operation, Value


def _longest(graph: Graph, also: Collection[Value] = ()) -> list[Axis]:
    """The axes with the most rows, among those that it sums over and those of the values `also`."""
    for value in graph.inputs:
        value.mix()
    axes = [axis for operation in graph.walk() for axis in operation.sums]
    axes += [axis for value in also for axis in value.axes]
    sizes = {axis.root: (axis.root.rows * axis.root.repeats, axis.root.rows) for axis in axes}
    sizes = {root: size for root, size in sizes.items() if not root.mixed}
    return [root for root, size in sizes.items() if size == max(sizes.values())]


def count_rows(jaxpr: Any) -> tuple[int, int]:
    """Of the data that a loss or a vector of residuals runs over: in all, and at one time."""
    graph = Graph(jaxpr, [True] * len(jaxpr.invars))
    axes = _longest(graph, graph.outputs)
    return (axes[0].rows * axes[0].repeats, axes[0].rows) if axes else (0, 0)


def sampled(
    function: Callable[..., Array], like: tuple[Any, ...], stride: int
) -> Callable[..., Array]:
    """`function` on one row in every `stride`, with its sums scaled to stand for all rows."""
    graph = Graph(jax.make_jaxpr(function)(*like), [True] * len(like))
    for value in graph.outputs:
        value.mix()
    sample = _Sample(_longest(graph), stride)
    return lambda *arrays: sample.run(graph, *arrays)[0]


class _Sample(NamedTuple):
    axes: Collection[Axis]
    stride: int

    def kept(self, axis: Axis) -> int:
        rows = axis.root.rows
        return -(-rows // self.stride) if axis.root in self.axes else rows

    def run(self, graph: Graph, *arrays: Any) -> list[Any]:
        known = dict(zip(graph.inputs, arrays, strict=True))

        def read(value: Value) -> Any:
            if value.data is not None:
                return self._cut(read(value.data), value)
            return known.get(value, value.constant)

        for operation in graph.operations:
            results = self._apply(operation, [read(value) for value in operation.operands])
            known.update(zip(operation.results, results, strict=True))
        return [read(value) for value in graph.outputs]

    def _shape(self, value: Value) -> tuple[int, ...]:
        return tuple(
            size // axis.root.rows * self.kept(axis) if axis.root in self.axes else size
            for size, axis in zip(value.shape, value.axes, strict=True)
        )

    def _cut(self, array: Any, value: Value) -> Any:
        for place, axis in enumerate(value.axes):
            if axis.root in self.axes:
                before, after = array.shape[:place], array.shape[place + 1 :]
                rows = jnp.reshape(array, (*before, axis.root.rows, -1, *after))
                rows = lax.slice_in_dim(rows, 0, None, self.stride, place)
                array = rows.reshape(*before, -1, *after)
        return array

    def _apply(self, operation: Operation, arrays: list[Any]) -> list[Any]:
        equation, operands, results, sums, body = operation
        name, weight = equation.primitive.name, 1.0
        if body is not None:
            return jaxprs.rebuilt(equation, [functools.partial(self.run, body)], arrays)
        if results[0].varies:
            equation = operations.resized(equation, *map(self._shape, (operands[0], results[0])))
        for axis in sums:
            weight *= axis.root.rows / self.kept(axis) if axis.root in self.axes else 1
        if weight != 1 and name == "scatter-add":  # Its first operand is no part of the sum.
            return [jaxprs.bind(equation, *arrays[:2], weight * arrays[2])]
        output = jaxprs.bind(equation, *arrays)
        if equation.primitive.multiple_results:
            return output
        return [output if weight == 1 else (weight * output).astype(output.dtype)]
