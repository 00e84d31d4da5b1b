"""One pass over a jaxpr, with a rule for each operation."""

import functools
import math
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from arcjax._src.problem import jaxprs
from arcjax._src.problem.arguments import Argument
from arcjax._src.problem.patterns import indexing
from arcjax._src.problem.patterns.loops import loop
from arcjax._src.problem.patterns.nodes import Couplings, Node, TooDense, bind, numbered, union
from arcjax._src.problem.tracing import Graph

_PIECEWISE_LINEAR = {
    "add",
    "add_any",
    "sub",
    "neg",
    "abs",
    "max",
    "min",
    "clamp",
    "select_n",
    "rem",
}
_PIECEWISE_LINEAR |= {"copy", "convert_element_type", "real", "imag", "conj", "complex"}
_PIECEWISE_LINEAR |= {"reduce_precision", "sharding_constraint", "name"}
_PIECEWISE_CONSTANT = {"sign", "floor", "ceil", "round", "stop_gradient"}
_CURVED = {"exp", "exp2", "expm1", "log", "log2", "log1p", "sqrt", "rsqrt", "cbrt", "square", "pow"}
_CURVED |= {"integer_pow", "logistic", "erf", "erfc", "erf_inv", "lgamma", "digamma", "atan2"}
_CURVED |= {a + name + h for name in ("sin", "cos", "tan") for a in ("", "a") for h in ("", "h")}
_KEEPING_ZEROS = {"reshape", "squeeze", "broadcast_in_dim", "transpose", "slice", "neg", "copy"}
_SUMS = {"reduce_sum", "reduce_max", "reduce_min"}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


def _constant(value: Any) -> Node:
    if isinstance(value, jax.core.Tracer):
        return Node(value.shape)
    return Node(np.shape(value), None, lambda: value)


def _closed_over(constant: Any) -> Node:
    if isinstance(constant, Argument):
        return Node(constant.shape, None, lambda: constant.value, (constant,), same_zeros=True)
    return _constant(constant)


def _run(
    jaxpr: Any, record: Couplings, inputs: list[Node], custom: bool = False, constants: Any = None
) -> list[Node]:
    """Under a `custom` derivative, even a piecewise constant operation may have a slope."""
    jaxpr, own = jaxprs.opened(jaxpr)
    constants = list(map(_constant, own)) if constants is None else constants
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), constants + inputs, strict=True))

    def read(var: Any) -> Node:
        return _constant(var.val) if isinstance(var, core.Literal) else known[var]

    for equation in jaxpr.eqns:
        outputs = _apply(record, equation, [read(var) for var in equation.invars], custom)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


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


def _apply(record: Couplings, equation: Any, operands: list[Node], custom: bool) -> list[Node]:
    name, avals = equation.primitive.name, [var.aval for var in equation.outvars]
    shapes = [getattr(aval, "shape", ()) for aval in avals]
    if all(operand.depends is None for operand in operands):
        return _without_variables(equation, operands, shapes)
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], record, operands, custom)
    if name in _CUSTOM:
        outputs = _run(equation.params["call_jaxpr"], record, operands, custom=True)
        for node in outputs:
            record.couple(node.depends, node.depends)
        return outputs
    smooth = [jnp.issubdtype(aval.dtype, np.inexact) for aval in avals]
    # The sign and the modulus of a complex number are smooth and curved.
    if name in ("sign", "abs") and jnp.issubdtype(
        equation.invars[0].aval.dtype, np.complexfloating
    ):
        record.couple(operands[0].depends, operands[0].depends)
        return [Node(shapes[0], operands[0].depends)]
    if name in _PIECEWISE_CONSTANT and not custom or not any(smooth):
        return [Node(shape) for shape in shapes]
    found = _rule(record, equation, operands, shapes, custom)
    found = found or _all_on_all(record, name, operands, shapes)
    return [Node(shape, depends) for shape, depends in zip(shapes, found, strict=True)]


def _rule(
    record: Couplings, equation: Any, operands: list[Node], shapes: list[Any], custom: bool
) -> list[Any] | None:
    name, given = equation.primitive.name, equation.params
    if name in _PIECEWISE_LINEAR | _PIECEWISE_CONSTANT | _CURVED | {"mul", "div"}:
        return [_elementwise(record, name, operands, shapes[0])]
    if name in indexing.MOVES:
        return indexing.move(record, equation, operands)
    if name in indexing.SCATTERS:
        return indexing.scatter(record, equation, *operands)
    if name == "dot_general":
        return [indexing.contraction(record, operands, *given["dimension_numbers"])]
    if name in _SUMS:
        targets = np.expand_dims(numbered(shapes[0]), tuple(given["axes"]))
        return [record.gathered(operands[0], targets, numbered(operands[0].shape), targets.size)]
    if name == "cond":
        branches = [_run(branch, record, operands[1:], custom) for branch in given["branches"]]
        return [union([node.depends for node in nodes]) for nodes in zip(*branches, strict=True)]
    if name == "scan" and given["length"]:
        carry = jaxprs.scan_carry(equation)
        groups = [operands[: carry.start], [operands[i] for i in carry], operands[carry.stop :]]
        body = functools.partial(_run, given["jaxpr"], custom=custom)
        return loop(record, body, groups, given["length"], given["reverse"])
    return None


def _all_on_all(record: Couplings, name: str, operands: list[Node], shapes: list[Any]) -> list[Any]:
    used = union([record.gathered(node, 0, np.arange(node.size), 1) for node in operands])
    if name not in (*indexing.MOVES, *indexing.SCATTERS, "cumsum", "sort"):
        record.couple(used, used)
    return [record.gathered(Node((), used), numbered(s), 0, math.prod(s)) for s in shapes]


def _elementwise(record: Couplings, name: str, operands: list[Node], shape: Any) -> Any:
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
    elif name in _CURVED:
        record.couple(whole, whole)
    return whole


def find_patterns(
    size: int, squares: bool, objective: Graph, *constraints: Graph
) -> tuple[Any, Any]:
    """Those of the Lagrangian's Hessian and of the Jacobian, each `None` if it is dense."""
    record = Couplings(size)

    def follow(graph: Graph) -> Node:
        x, constants = Node((size,), record.variables()), list(map(_closed_over, graph.constants))
        return _run(graph.jaxpr, record, [x], constants=constants)[0]

    jacobian = None
    try:
        jacobian = record.joined(list(map(follow, constraints))).depends
        value = Node(()) if record.hessian is None else follow(objective)
    except TooDense:
        return None, jacobian
    if squares:
        record.couple(value.depends, value.depends)
    if record.hessian is None:
        return None, jacobian
    return sparse.csr_array(record.hessian + record.hessian.T + record.variables()), jacobian
