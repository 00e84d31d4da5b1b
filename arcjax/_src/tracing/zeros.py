"""Zeros that stay zero when the variables move, although no single operation shows why.

The distance of a point from itself is such a zero: u − u cancels for every u. A smooth function
that is 0 both at x and at an unrelated point nearby is taken to be 0 all around x.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from arcjax._src.linalg.precision import Precision
from arcjax._src.tracing import primitives
from arcjax._src.tracing.interpreter import Evaluation, Graph, Node, Operation
from arcjax._src.tracing.variables import is_floating

# A single sum of more terms than this, such as a loss, does not cancel. Looking would cost a
# second evaluation of the whole model.
MOST_TERMS = 64
# Two terms that cancel may leave this many roundings of their size.
ROUNDINGS = 16


class _Facts(NamedTuple):
    """What holds for every entry of an array, whatever the variables are."""

    nonnegative: bool = False
    positive: bool = False
    may_cancel: bool = False


def _of_constant(value: Any) -> _Facts:
    known = isinstance(value, float | int | np.generic | np.ndarray) and np.ndim(value) == 0
    if not known or np.iscomplexobj(value):
        return _Facts()
    number = np.asarray(value).item()
    return _Facts(number >= 0, number > 0)


def _of_result(operation: Operation, facts: list[_Facts]) -> _Facts:
    equation, operands = operation.equation, operation.operands
    name = primitives.name_of(equation)
    nonnegative = all(fact.nonnegative for fact in facts)
    may_cancel = any(fact.may_cancel for fact in facts)
    if name in primitives.REARRANGING or name in ("convert_element_type", "sqrt"):
        return facts[0]
    if name == "reduce_sum":
        terms, sums = math.prod(operands[0].shape), math.prod(operation.results[0].shape)
        cancels = (may_cancel or not nonnegative) and (sums > 1 or terms <= MOST_TERMS)
        return facts[0]._replace(may_cancel=cancels)
    if name == "add" and nonnegative:
        return _Facts(True, any(fact.positive for fact in facts), may_cancel)
    if name in ("add", "sub"):
        return _Facts(may_cancel=may_cancel or all(operand.varies for operand in operands))
    if name in ("exp", "exp2", "cosh", "logistic"):
        return _Facts(True, True)
    if name == "abs" or name == "square" and equation.params.get("y", 2) % 2 == 0:
        return _Facts(True, False, may_cancel)
    if name in ("mul", "div"):
        squared = name == "mul" and operands[0] is operands[1]
        return _Facts(nonnegative or squared, all(fact.positive for fact in facts), may_cancel)
    if name == "max":
        positive = any(fact.positive for fact in facts)
        return _Facts(any(fact.nonnegative for fact in facts), positive, may_cancel)
    return _Facts(may_cancel=may_cancel or name not in primitives.ELEMENTWISE)


def _moved(array: Any) -> Any:
    """Each entry goes a little further from 0, by a share of its own, and so keeps its sign."""
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array
    array = lax.stop_gradient(array)
    real = jnp.finfo(array.dtype).dtype
    # The fractional parts of the golden ratio's multiples are all different.
    shares = 1 + jnp.arange(1, array.size + 1, dtype=real) * ((5**0.5 - 1) / 2) % 1
    shares = (Precision.of(shares).coarse * shares.reshape(array.shape)).astype(array.dtype)
    return array + shares * jnp.where(array == 0, 1, array)


class _WithoutRounding(Evaluation):
    """A sum or a difference that is only the rounding of its terms is exactly 0 here."""

    def results(self, equation: Any, arrays: list[Any]) -> list[Any]:
        outputs = super().results(equation, arrays)
        if equation.primitive.name not in ("add", "sub") or not is_floating(outputs[0]):
            return outputs
        noise = ROUNDINGS * float(jnp.finfo(outputs[0].dtype).eps) * jnp.abs(arrays[0])
        return [jnp.where(jnp.abs(outputs[0]) < noise, 0, outputs[0])]


class HiddenZeros:
    def __init__(self, graph: Graph, inputs: Sequence[Any]) -> None:
        self._graph = graph
        self._inputs = inputs

    @functools.cached_property
    def _facts(self) -> dict[Node, _Facts]:
        known: dict[Node, _Facts] = {}
        for operation in self._graph.operations:
            facts = [known.get(node) or _of_constant(node.constant) for node in operation.operands]
            for result in operation.results:
                found = _of_result(operation, facts)
                known[result] = found._replace(may_cancel=found.may_cancel and result.varies)
        return known

    @functools.cached_property
    def _nearby(self) -> Evaluation:
        pairs = zip(self._graph.inputs, self._inputs, strict=True)
        return _WithoutRounding(self._graph, [_moved(a) if node.varies else a for node, a in pairs])

    def may_be_in(self, node: Node) -> bool:
        facts = self._facts.get(node, _Facts())
        return facts.may_cancel and not facts.positive

    def among(self, node: Node, array: Any) -> Any:
        """Which entries of the node's `array` are such zeros."""
        return (array == 0) & (self._nearby[node] == 0)
