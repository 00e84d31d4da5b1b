"""A program's axes, joined where its operations tie them.

Only what depends on the variables is followed. Anything else is data, and is cut where it is used.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.rows import operations

# Inlining drops a custom rule. That is safe, since only derivatives are run from a graph.
_CALLS = ("jit", *primitives.RULES)


class Axis:
    """One of a set of axes that run together, for which its `root` speaks."""

    def __init__(self, length: int, repeats: int) -> None:
        self._parent, self.rows, self.repeats = self, length, repeats
        self.mixed = False

    @property
    def root(self) -> "Axis":
        axis = self
        while axis._parent is not axis:
            axis._parent = axis = axis._parent._parent
        return axis

    def join(self, other: "Axis") -> None:
        first, second = self.root, other.root
        # After a reshape, one row may be several entries of an axis.
        first.rows = math.gcd(first.rows, second.rows)
        first.repeats = min(first.repeats, second.repeats)
        first.mixed |= second.mixed
        second._parent = first


@dataclasses.dataclass(eq=False)
class Value:
    shape: tuple[int, ...]
    axes: list[Axis]
    varies: bool
    constant: Any = None
    data: "Value | None" = None  # what this is one use of

    def mix(self, axes: Collection[int] | None = None) -> None:
        for axis in range(len(self.axes)) if axes is None else axes:
            self.axes[axis].root.mixed = True


class Operation(NamedTuple):
    equation: Any
    operands: list[Value]
    results: list[Value]
    sums: list[Axis]
    body: "Graph | None" = None


class Graph(Interpreter[Value]):
    """A jaxpr with its calls inlined. It runs `repeats` times, if it is the body of a loop."""

    def __init__(self, closed: Any, varying: Sequence[bool], repeats: int = 1) -> None:
        self.repeats, self.operations = repeats, []
        variables = closed.invars
        self.inputs = [self._new(*pair) for pair in zip(variables, varying, strict=True)]
        self.outputs = self.run(closed, self.inputs)

    def _new(self, like: Any, varies: bool, **fields: Any) -> Value:
        kind = getattr(like, "aval", like)
        shape = getattr(kind, "shape", ())
        value = Value(shape, [Axis(size, self.repeats) for size in shape], varies, **fields)
        # JAX takes no slice of an axis whose type says that it is sharded.
        placed = getattr(getattr(kind, "sharding", None), "spec", ())
        value.mix([axis for axis in range(len(placed)) if placed[axis] is not None])
        return value

    def _use(self, value: Value) -> Value:
        return value if value.varies else self._new(value, False, data=value)

    def equations(self, jaxpr: Any) -> list[Any]:
        return jaxprs.needed(jaxpr)

    def constant(self, aval: Any, array: Any) -> Value:
        return self._new(aval, False, constant=array)

    def apply(self, equation: Any, operands: list[Value]) -> list[Value]:
        name, varies = equation.primitive.name, any(value.varies for value in operands)
        if varies and name in _CALLS:
            given = equation.params
            return self.run(given["jaxpr" if "jaxpr" in given else "call_jaxpr"], operands)
        if varies and name in ("scan", "remat2"):
            return self._add_nested(equation, operands)
        operands = list(map(self._use, operands)) if varies else operands
        results = [self._new(var, varies) for var in equation.outvars]
        sums = _tie(operations.ties(equation), operands + results) if varies else []
        self.operations.append(Operation(equation, operands, results, sums))
        return results

    def _add_nested(self, equation: Any, operands: list[Value]) -> list[Value]:
        loops = equation.primitive.name == "scan"
        carry = jaxprs.scan_carry(equation) if loops else range(0)
        repeats = self.repeats * (equation.params["length"] if loops else 1)
        varying, grown = [], [value.varies for value in operands]
        while True:
            varying, body = grown, Graph(equation.params["jaxpr"], grown, repeats)
            ends = dict(zip(carry, body.outputs, strict=False))
            grown = [flag or i in ends and ends[i].varies for i, flag in enumerate(varying)]
            if grown == varying:
                break
        for place, i in enumerate(carry):
            if varying[i]:
                body.outputs[place] = body._use(body.outputs[place])
                _join(body.outputs[place], body.inputs[i])
        operands = [self._use(v) if flag else v for v, flag in zip(operands, varying, strict=True)]
        results = [
            self._new(var, inner.varies or inner.data is not None)
            for var, inner in zip(equation.outvars, body.outputs, strict=True)
        ]
        for source, target in zip(operands + body.outputs, body.inputs + results, strict=True):
            _join(source, target)
        self.operations.append(Operation(equation, operands, results, [], body))
        return results

    def walk(self) -> Iterator[Operation]:
        for operation in self.operations:
            yield operation
            if operation.body is not None:
                yield from operation.body.walk()


def _join(*values: Value) -> None:
    """Into a loop or out of it, where a sequence has one more axis than its entries."""
    entry, whole = sorted(values, key=lambda value: len(value.axes))
    extra = len(whole.axes) - len(entry.axes)
    whole.mix(range(extra))
    for first, second in zip(whole.axes[extra:], entry.axes, strict=True):
        first.join(second)


def _tie(ties: operations.Ties, values: list[Value]) -> list[Axis]:
    """Join an operation's axes, and give those that it sums along."""
    groups, sums = [*ties.kept, *ties.summed], []
    for group in groups:
        first, *others = (values[place].axes[axis] for place, axis in group)
        for other in others:
            first.join(other)
        if group in ties.summed:
            sums.append(first)
    tied = {axis for group in groups for axis in group}
    for place, value in enumerate(values):
        value.mix([axis for axis in range(len(value.axes)) if (place, axis) not in tied])
    return sums
