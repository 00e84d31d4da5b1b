"""The walk over a jaxpr that every pass shares, and the flat graph that some of them read."""

import abc
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax.extend import core

from arcjax._src.tracing import jaxprs

V = TypeVar("V")


class Interpreter(abc.ABC, Generic[V]):
    """Runs a jaxpr on values of the type V, which stand for its arrays."""

    @abc.abstractmethod
    def constant(self, aval: Any, array: Any) -> V:
        """The value of a literal, or of an array that the jaxpr closes over."""

    @abc.abstractmethod
    def apply(self, equation: Any, operands: list[V]) -> Sequence[V]:
        """The values of an equation's results."""

    def equations(self, jaxpr: Any) -> Iterable[Any]:
        return jaxpr.eqns

    def run(self, jaxpr: Any, inputs: Sequence[V]) -> list[V]:
        """The outputs. `inputs` begin with the constants, if the jaxpr does not hold them."""
        arrays = jaxprs.constants(jaxpr)
        variables = jaxprs.inputs(jaxpr)
        held = [self.constant(v.aval, array) for v, array in zip(variables, arrays, strict=False)]
        known = dict(zip(variables, (*held, *inputs), strict=True))

        def read(var: Any) -> V:
            return self.constant(var.aval, var.val) if type(var) is core.Literal else known[var]

        for equation in self.equations(jaxpr):
            results = self.apply(equation, [read(var) for var in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in jaxpr.outvars]


@dataclasses.dataclass(eq=False)
class Node:
    """One array of a `Graph`."""

    aval: Any
    varies: bool  # whether it has a derivative in the variables
    constant: Any = None
    source: "Operation | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.aval, "shape", ())


class Operation(NamedTuple):
    place: int
    equation: Any
    operands: list[Node]
    results: list[Node]
    origin: Any  # the equation on the user's line: this one, or the call of JAX's function it is in


class Graph(Interpreter[Node]):
    """A jaxpr as a list of operations, with its calls of `jit` inlined."""

    def __init__(self, jaxpr: Any, varying: Sequence[bool]) -> None:
        variables = jaxprs.inputs(jaxpr)[len(jaxprs.constants(jaxpr)) :]
        self.operations: list[Operation] = []
        self._origin: Any = None
        self.inputs = [Node(v.aval, flag) for v, flag in zip(variables, varying, strict=True)]
        self.outputs = self.run(jaxpr, self.inputs)

    def constant(self, aval: Any, array: Any) -> Node:
        return Node(aval, False, array)

    def apply(self, equation: Any, operands: list[Node]) -> list[Node]:
        if equation.primitive.name == "jit":
            body = equation.params["jaxpr"]
            outer = self._origin
            if outer is None and jaxprs.is_from_jax(body):
                self._origin = equation
            results = self.run(body, operands)
            self._origin = outer
            return results
        varies = any(operand.varies for operand in operands)
        operation = Operation(
            len(self.operations), equation, operands, [], self._origin or equation
        )
        for var in equation.outvars:
            inexact = jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact)
            operation.results.append(Node(var.aval, varies and inexact, None, operation))
        self.operations.append(operation)
        return operation.results


class Evaluation:
    """A graph's arrays at some inputs. Each is traced only once it is asked for."""

    def __init__(self, graph: Graph, inputs: Sequence[Any]) -> None:
        self._known = dict(zip(graph.inputs, inputs, strict=True))

    def __getitem__(self, node: Node) -> Any:
        missing: dict[int, Operation] = {}
        pending = [node]
        while pending:
            wanted = pending.pop()
            source = wanted.source
            if source is not None and wanted not in self._known and source.place not in missing:
                missing[source.place] = source
                pending += source.operands
        for _, (_, equation, operands, results, _) in sorted(missing.items()):
            arrays = self.results(equation, list(map(self._read, operands)))
            self._known.update(zip(results, arrays, strict=True))
        return self._read(node)

    def results(self, equation: Any, arrays: list[Any]) -> list[Any]:
        return jaxprs.results(equation, *arrays)

    def _read(self, node: Node) -> Any:
        return self._known.get(node, node.constant)
