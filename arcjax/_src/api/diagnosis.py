"""Which operation of a function makes its value or its gradient NaN or infinite.

The function runs operation by operation, so this is only for a solve that has already failed.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import source_info_util

from arcjax._src.api.call import Call
from arcjax._src.backend.control import with_leaves
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.interpreter import Evaluation, Graph, Node, Operation
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.traced import trace
from arcjax._src.tracing.variables import Layout, is_floating


def _is_finite(array: Any) -> bool:
    inexact = jnp.issubdtype(getattr(array, "dtype", type(array)), jnp.inexact)
    return not inexact or bool(np.isfinite(array).all())


def _has_nan(array: Any) -> bool:
    return not _is_finite(array) and bool(np.isnan(array).any())


def _origin(node: Node, arrays: Evaluation) -> Operation | None:
    """The first operation on the way to this array that is not finite; `None` for an input."""
    while (operation := node.source) is not None:
        # An infinity may be harmless until it turns into NaN, so NaN is followed only to its start.
        spoiled = _has_nan if _has_nan(arrays[node]) else lambda array: not _is_finite(array)
        earlier = [operand for operand in operation.operands if spoiled(arrays[operand])]
        if not earlier:
            return operation
        node = earlier[0]
    return None


def _without_slope(graph: Graph, arrays: Evaluation) -> Operation | None:
    """The last operation whose pullback spoils the gradient in the variables."""
    weights = {node: jnp.ones_like(arrays[node]) for node in graph.outputs if node.varies}
    blamed: dict[Node, Operation] = {}
    for operation in reversed(graph.operations):
        operands, results = operation.operands, operation.results
        used = [node for node in results if node in weights]
        if not used:
            continue
        moving = [i for i, operand in enumerate(operands) if operand.varies]
        given = [arrays[operand] for operand in operands]

        def apply(given: list[Any], moving: list[int], operation: Operation, *parts: Any) -> Any:
            outputs = jaxprs.results(operation.equation, *with_leaves(given, moving, list(parts)))
            return [
                y for y, node in zip(outputs, operation.results, strict=True) if node in weights
            ]

        call = functools.partial(apply, given, moving, operation)
        pullback = jax.vjp(call, *(given[i] for i in moving))[1]
        culprit = next((blamed[node] for node in used if node in blamed), operation)
        for i, weight in zip(moving, pullback([weights[node] for node in used]), strict=True):
            weights[operands[i]] = weights.get(operands[i], 0) + weight
            if not _is_finite(weight):
                blamed.setdefault(operands[i], culprit)
    return blamed.get(graph.inputs[-1])


def _described(operation: Operation) -> str:
    equation = operation.origin
    name = equation.params.get("name", equation.primitive.name)
    return f"`{name}` at {source_info_util.summarize(equation.source_info)}"


def _culprit(name: str, function: Callable[[Any], Any], x: Any) -> str | None:
    """A sentence on what is wrong with `function` at x, or `None` if nothing is."""
    jaxpr, constants, _ = jaxprs.traced(function, x)
    if jaxprs.has_refs(jaxpr):
        return None
    graph = Graph(jaxpr, [False] * len(constants) + [True])
    arrays = Evaluation(graph, [*constants, x])
    for output in graph.outputs:
        if not _is_finite(arrays[output]):
            if (operation := _origin(output, arrays)) is None:
                return f"In `{name}`, the data or the start hold such a value."
            return f"In `{name}`, such a value comes from {_described(operation)}."
    if (operation := _without_slope(graph, arrays)) is None:
        return None
    return f"In `{name}`, the value is finite, but {_described(operation)} has no finite slope."


def cause_of_nan(call: Call, data: tuple[Any, ...], point: Any) -> str:
    """A sentence on the first function that fails at `point`. `data` are for `call.function`.

    While `jax_debug_nans` is on, this raises JAX's error at the operation instead.
    """
    layout = Layout(call.start)

    def flat(function: Callable[..., Any], args: tuple[Any, ...], has_aux: bool, x: Any) -> Any:
        args = jax.tree.map(jnp.asarray, Packed.with_floats(args)).unpack()
        output = function(layout.unflatten(x), *args)
        arrays = Packed.of(output[0] if has_aux else output, is_floating).arrays
        return jnp.concatenate([x[:0], *(jnp.ravel(a).real.astype(x.dtype) for a in arrays)])

    functions = [
        (call.name, call.function, (*data, *call.args), call.has_aux),
        ("eq" if call.outer is None else "c", call.eq, call.args, False),
        ("ineq", call.ineq, call.args, False),
        *(("constraints", function, args, False) for function, args, _ in call.constraints),
    ]
    x = layout.flatten(point)
    for name, function, args, has_aux in functions:
        if function is not None:
            guarded = trace(name, functools.partial(flat, function, args, has_aux), x)
            if sentence := _culprit(name, guarded, x):
                return sentence
    return ""
