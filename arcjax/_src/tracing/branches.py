"""The entries that a `where` drops.

Reverse mode sends a zero back through the branch that is not taken. If that branch is NaN there, or
has an infinite slope, the product is NaN. No output depends on a dropped entry, so its derivative
can be stopped wherever it enters the branch, and every finite derivative stays as it is.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Evaluation, Graph, Node, Operation

# Marks the entries that may reach an output. Most masks are never needed, and so never traced.
Mask = Callable[[Evaluation], Any]
# An operation's place in its graph, and an operand's place in that operation
Edge = tuple[int, int]


def _has_finite_slopes(operation: Operation) -> bool:
    """Whether they are finite whatever the operands hold."""
    name = primitives.name_of(operation.equation)
    if name in ("mul", "div"):
        factors = operation.operands[name == "div" :]
        return any(np.ndim(node.constant) == 0 and node.constant is not None for node in factors)
    return name in primitives.PIECEWISE_LINEAR | primitives.PIECEWISE_CONSTANT


def _in_operand(mask: Mask, operand: Node, result: Node) -> Mask:
    """The mask of an operand that is broadcast is true if that of any of its copies is."""
    if operand.shape == result.shape:
        return mask

    @functools.cache
    def reduced(at: Evaluation) -> Any:
        whole = jnp.broadcast_to(mask(at), result.shape)
        if not operand.shape:
            return jnp.any(whole)
        axes = [axis for axis, size in enumerate(operand.shape) if size == 1]
        return jnp.any(whole, axes, keepdims=True)

    return reduced


def _chosen(mask: Mask | None, which: Node, case: int) -> Mask:
    @functools.cache
    def taken(at: Evaluation) -> Any:
        here = at[which] == np.array(case, which.aval.dtype)
        return here if mask is None else here & mask(at)

    return taken


def _union(masks: list[Mask | None]) -> Mask | None:
    known = [mask for mask in dict.fromkeys(masks) if mask is not None]
    if None in masks or not known:
        return None
    if len(known) == 1:
        return known[0]
    return functools.cache(lambda at: functools.reduce(operator.or_, (m(at) for m in known)))


def _is_followed(operation: Operation) -> bool:
    return jaxprs.is_elementwise(operation.equation) and len(operation.results) == 1


def entrances(graph: Graph) -> dict[Edge, Mask]:
    """The operands by which derivatives enter a branch, each with the mask of its kept entries."""
    uses: dict[Node, list[Mask | None]] = {node: [None] for node in graph.outputs}
    kept: dict[Node, Mask | None] = {}
    # These get a derivative that may be NaN at a dropped entry.
    exposed: set[Node] = set()
    edges: list[tuple[Edge, Node, Mask]] = []
    for operation in reversed(graph.operations):
        place, equation, operands, results, _ = operation
        if not any(result.varies and result in uses for result in results):
            continue
        result, mask = results[0], None
        if _is_followed(operation):
            mask = kept[result] = _union(uses[result])
        risky = mask is not None and (result in exposed or not _has_finite_slopes(operation))
        for index, operand in enumerate(operands):
            if not operand.varies:
                continue
            own = mask
            if equation.primitive.name == "select_n":
                own = _chosen(mask, operands[0], index - 1)
            uses.setdefault(operand, []).append(own and _in_operand(own, operand, result))
            if risky and own is not None:
                exposed.add(operand)
                edges.append(((place, index), operand, own))
    return {edge: mask for edge, operand, mask in edges if kept.get(operand) is not mask}
