"""Operations that move entries, or sum them by index."""

import math
from typing import Any

import jax
import jax.core
import numpy as np

from arcjax._src.tracing.patterns.nodes import Couplings, Node, bind, numbered, union
from arcjax._src.tracing.primitives import MOVING


def _moved(equation: Any, arrays: list[Any]) -> list[Any]:
    """The operation on arrays of integers. NumPy spares the commonest a compilation."""
    name, given, first = equation.primitive.name, equation.params, arrays[0]
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or name == "reshape" and given["dimensions"] is None:
        return [first.reshape(shape)]
    if name == "broadcast_in_dim":
        axes = [axis for axis in range(len(shape)) if axis not in given["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(first, tuple(axes)), shape)]
    if name == "slice":
        strides = given["strides"] or [1] * first.ndim
        return [first[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]]
    if name == "concatenate":
        return [np.concatenate(arrays, given["dimension"])]
    if name == "transpose":
        return [first.transpose(given["permutation"])]
    return bind(equation, arrays, **({"fill_value": 0} if name == "gather" else {}))


def move(record: Couplings, equation: Any, operands: list[Node]) -> list[Any] | None:
    count = MOVING[equation.primitive.name] or len(operands)
    indices = [node.read() for node in operands[count:]]
    if any(index is None for index in indices):
        return None
    sources = [Node(()), *operands[:count]]  # Entry 0 stands for padding.
    starts = np.cumsum([node.size for node in sources]).tolist()
    numbers = [
        numbered(node.shape) + start for node, start in zip(sources[1:], starts, strict=False)
    ]
    whole, moved = record.joined(sources), _moved(equation, numbers + indices)
    return [record.gathered(whole, numbered(part.shape), part, part.size) for part in moved]


def scatter(record: Couplings, equation: Any, base: Node, indices: Node, updates: Node) -> Any:
    """The gather with the same indices tells where each update goes."""
    if (places := indices.read()) is None:
        return None
    axes, given = equation.params["dimension_numbers"], equation.params
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window = iter(updates.shape[axis] for axis in axes.update_window_dims)
    sizes = [1 if axis in dropped else next(window) for axis in range(len(base.shape))]
    clips = given["mode"] == jax.lax.GatherScatterMode.CLIP
    with jax.core.eval_context():
        numbers = jax.lax.GatherDimensionNumbers(*axes)
        options: dict[str, Any] = {"mode": "clip"} if clips else {"mode": "fill", "fill_value": -1}
        found = jax.lax.gather(numbered(base.shape), places, numbers, sizes, **options)
    targets = np.asarray(found).ravel()
    kept = np.flatnonzero(targets >= 0)
    return [union([base.depends, record.gathered(updates, targets[kept], kept, base.size)])]


def contraction(record: Couplings, operands: list[Node], summed: Any, batched: Any) -> Any:
    """Each operand as (batch, own, summed). The zeros of a known one count."""

    def arranged(side: int, array: np.ndarray) -> np.ndarray:
        own = [a for a in range(array.ndim) if a not in (*summed[side], *batched[side])]
        groups = (batched[side], own, summed[side])
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    numbers = [arranged(side, numbered(node.shape)) for side, node in enumerate(operands)]
    outputs = numbered((*numbers[0].shape[:2], numbers[1].shape[1]))
    parts = []
    for side, targets in enumerate((outputs, outputs.swapaxes(1, 2))):
        if operands[side].depends is not None:
            other = arranged(1 - side, operands[1 - side].nonzero())
            record.admit(np.count_nonzero(other) * targets.shape[1])
            batch, own, inner = np.nonzero(other)
            sources = numbers[side][batch, :, inner]
            parts.append(
                record.gathered(operands[side], targets[batch, :, own], sources, outputs.size)
            )
    if len(parts) == 2:
        terms = numbered((len(outputs), 1, numbers[0].shape[2]))
        record.couple(
            *(record.gathered(operands[i], terms, numbers[i], terms.size) for i in (0, 1))
        )
    return union(parts)
