"""One pass over a jaxpr, with a rule for each operation."""

import functools
import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.arguments import Argument
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.patterns import indexing
from arcjax._src.tracing.patterns.loops import loop
from arcjax._src.tracing.patterns.nodes import Couplings, Node, TooDense, bind, numbered, union
from arcjax._src.tracing.traced import Graph

_KEEPING_ZEROS = primitives.REARRANGING | {"neg", "copy"}
_SUMS = {"reduce_sum", "reduce_max", "reduce_min"}
# A rule may call its own function. A Hessian needs the rules within a rule, and no more.
DEEPEST_RULE = 2


def _constant(value: Any) -> Node:
    if isinstance(value, jax.core.Tracer):
        return Node(value.shape)
    return Node(np.shape(value), None, lambda: value)


def _closed_over(constant: Any) -> Node:
    if isinstance(constant, Argument):
        return Node(constant.shape, None, lambda: constant.value, (constant,), same_zeros=True)
    return _constant(constant)


def _without_variables(equation: Any, operands: list[Node], shapes: list[Any]) -> list[Node]:
    readers = [node.value for node in operands if node.value is not None]
    if len(readers) < len(operands) or equation.effects:
        return [Node(shape) for shape in shapes]
    outputs = functools.cache(lambda: bind(equation, [read() for read in readers]))
    sources = tuple(dict.fromkeys(source for node in operands for source in node.sources))
    same = equation.primitive.name in _KEEPING_ZEROS and operands[0].same_zeros
    return [
        Node(shape, None, lambda i=i: outputs()[i], sources, same) for i, shape in enumerate(shapes)
    ]


class _Follower(Interpreter[Node]):
    """`depth` is the number of derivative rules that the jaxpr is a part of."""

    def __init__(self, record: Couplings, depth: int = 0) -> None:
        self.record = record
        self.depth = depth

    def constant(self, aval: Any, array: Any) -> Node:
        return _constant(array)

    def apply(self, equation: Any, operands: list[Node]) -> list[Node]:
        name = equation.primitive.name
        avals = [var.aval for var in equation.outvars]
        shapes = [getattr(aval, "shape", ()) for aval in avals]
        if all(operand.depends is None for operand in operands):
            return _without_variables(equation, operands, shapes)
        if name in ("jit", "remat2"):
            return self.run(equation.params["jaxpr"], operands)
        smooth = any(jnp.issubdtype(aval.dtype, np.inexact) for aval in avals)
        if not smooth or name in primitives.PIECEWISE_CONSTANT and not _is_complex_sign(equation):
            return [Node(shape) for shape in shapes]
        found = self._rule(equation, operands, shapes)
        found = found or _all_on_all(self.record, name, operands, shapes)
        return [Node(shape, depends) for shape, depends in zip(shapes, found, strict=True)]

    def _rule(self, equation: Any, operands: list[Node], shapes: list[Any]) -> list[Any] | None:
        name, given, record = equation.primitive.name, equation.params, self.record
        if name in primitives.ELEMENTWISE:
            curved = name in primitives.CURVED or _is_complex_sign(equation)
            return [_elementwise(record, name, operands, shapes[0], curved)]
        if name in primitives.RULES:
            return self._custom(equation, operands, shapes)
        if name in primitives.MOVING:
            return indexing.move(record, equation, operands)
        if name in primitives.SCATTERS:
            return indexing.scatter(record, equation, *operands)
        if name == "dot_general":
            return [indexing.contraction(record, operands, *given["dimension_numbers"])]
        if name in _SUMS:
            targets = np.expand_dims(numbered(shapes[0]), tuple(given["axes"]))
            sources = numbered(operands[0].shape)
            return [record.gathered(operands[0], targets, sources, targets.size)]
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in given["branches"]]
            return [union([n.depends for n in nodes]) for nodes in zip(*branches, strict=True)]
        if name == "scan" and given["length"]:
            carry = jaxprs.scan_carry(equation)
            groups = [operands[: carry.start], [operands[i] for i in carry], operands[carry.stop :]]
            body = lambda local, inputs: _Follower(local, self.depth).run(given["jaxpr"], inputs)
            return loop(record, body, groups, given["length"], given["reverse"])
        return None

    def _custom(self, equation: Any, operands: list[Node], shapes: list[Any]) -> list[Any] | None:
        """The derivative is the rule's, which need not resemble that of the function's own code."""
        name, record = equation.primitive.name, self.record
        if self.depth == DEEPEST_RULE:
            return [node.depends for node in self.run(equation.params["call_jaxpr"], operands)]
        try:
            rule, constants = jaxprs.custom_rule(equation)
        except Exception:  # A rule may refuse some tangents, with an error of any class.
            return None
        if jaxprs.is_elementwise(equation) and jaxprs.acts_by_entry(rule):
            return [_elementwise(record, name, operands, shape, curved=True) for shape in shapes]
        own = operands[equation.params["num_consts"] :]
        inputs = [*map(_constant, constants), *own, *(Node(n.shape, n.depends) for n in own)]
        complete = (len(rule.invars), len(rule.outvars)) == (len(inputs), 2 * len(shapes))
        if name != "custom_jvp_call" or not complete or jaxprs.has_refs(rule):
            return None
        # Each tangent stands for its operand's variables, so the rule's own couplings hold those of
        # the second derivative.
        outputs = _Follower(record, self.depth + 1).run(rule, inputs)
        pairs = zip(outputs[: len(shapes)], outputs[len(shapes) :], strict=True)
        return [union([value.depends, tangent.depends]) for value, tangent in pairs]


def _is_complex_sign(equation: Any) -> bool:
    """The sign and the modulus of a complex number are smooth and curved."""
    named = equation.primitive.name in ("sign", "abs")
    return named and jnp.issubdtype(equation.invars[0].aval.dtype, np.complexfloating)


def _all_on_all(record: Couplings, name: str, operands: list[Node], shapes: list[Any]) -> list[Any]:
    used = union([record.gathered(node, 0, np.arange(node.size), 1) for node in operands])
    if name not in (*primitives.MOVING, *primitives.SCATTERS, "cumsum", "sort"):
        record.couple(used, used)
    return [record.gathered(Node((), used), numbered(s), 0, math.prod(s)) for s in shapes]


def _elementwise(
    record: Couplings, name: str, operands: list[Node], shape: Any, curved: bool
) -> Any:
    def spread(node: Node) -> Any:
        if node.shape == shape:
            return node.depends
        return record.gathered(node, numbered(shape), numbered(node.shape), math.prod(shape))

    parts = list(map(spread, operands))
    whole = union(parts)
    if name == "mul":
        record.couple(*parts)
    elif name == "div":
        record.couple(whole, parts[1])
    elif curved:
        record.couple(whole, whole)
    return whole


def find_patterns(
    size: int, squares: bool, objective: Graph, *constraints: Graph
) -> tuple[Any, Any]:
    """Those of the Lagrangian's Hessian and of the Jacobian, each `None` if it is dense."""
    record = Couplings(size)

    def follow(graph: Graph) -> Node:
        # What is written to a ref reaches its reader by no operand.
        if jaxprs.has_refs(graph.jaxpr):
            raise TooDense
        x = Node((size,), record.variables())
        return _Follower(record).run(graph.jaxpr, [*map(_closed_over, graph.constants), x])[0]

    jacobian = None
    try:
        jacobian = record.joined([Node((0,)), *map(follow, constraints)]).depends
        value = Node(()) if record.hessian is None else follow(objective)
    except TooDense:
        return None, jacobian
    if squares:
        record.couple(value.depends, value.depends)
    if record.hessian is None:
        return None, jacobian
    return sparse.csr_array(record.hessian + record.hessian.T + record.variables()), jacobian
