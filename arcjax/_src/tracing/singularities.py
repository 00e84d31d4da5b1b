"""Keep 0·∞ out of the derivatives of a function whose value is finite.

With x = 0 in √(D·x) or (x/h)ⁿ, the chain rule multiplies an infinite slope by a zero tangent, and
with an overflow in 1/(1 + eᵘ) a zero slope by an infinite one. Yet such an entry is *pinned*: it
stays as it is when the variables move, because data multiply them by 0, because two terms cancel,
or because it has saturated. This module follows pinned entries through a jaxpr, and stops
derivatives at the operations that are singular there. It also stops those of the entries that a
`where` drops. Only a term that is truly zero is ever stopped, so a finite derivative keeps its
value, and a slope that is really infinite stays so.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from arcjax._src.backend.config import own_modes
from arcjax._src.linalg import power_of_two, precision
from arcjax._src.tracing import branches, jaxprs
from arcjax._src.tracing.arguments import has_infinity, is_infinite
from arcjax._src.tracing.interpreter import Evaluation, Graph, Node, Operation
from arcjax._src.tracing.primitives import (
    BODIES,
    ELEMENTWISE,
    FLATTENING,
    GROWING,
    LINEAR,
    LOGARITHMS,
    POLES,
    REARRANGING,
    ROOTS,
    RULES,
    SATURATING,
    name_of,
)
from arcjax._src.tracing.zeros import HiddenZeros

_SINGULAR = ROOTS | POLES | GROWING | {"select_n"}
# As powers of the largest float: an argument whose tangents may overflow, and a vanishing result.
_HUGE = 0.8
_VANISHED = -0.7

Mask = Callable[[], Any]  # Most are never needed, and so are never traced.


class _Value(NamedTuple):
    array: Any
    varies: bool
    pinned: Mask | None  # `None` where no entry can be
    infinite: bool = False  # whether an entry may be, and yet leave the function finite
    logarithmic: bool = False  # whether such an infinity may be a logarithm's
    exponential: bool = False  # whether an entry may be an exponential of the variables

    @staticmethod
    def of(array: Any, varies: bool) -> "_Value":
        return _Value(array, varies, None if varies else lambda: True, has_infinity(array))


def infinite_among(jaxpr: Any, constants: Sequence[Any]) -> list[bool]:
    """Which of its constants are known to have an infinite entry, if that could matter."""
    matters = jaxprs.mentions(jaxpr, _SINGULAR)
    return [matters and is_infinite(constant) for constant in constants]


def guarded(
    jaxpr: Any, constants: Sequence[Any], flags: Sequence[bool]
) -> Callable[..., list[Any]] | None:
    """The open jaxpr as a function of its variables and its constants, if it needs a guard.

    `flags` say which of the constants are infinite.
    """
    # What is written to a ref reaches its reader by no edge of the graph.
    if not jaxprs.mentions(jaxpr, _SINGULAR) or jaxprs.has_refs(jaxpr):
        return None
    count = len(jaxpr.invars) - len(constants)
    guard = _Guard()

    def function(*arrays: Any) -> list[Any]:
        values = [_Value.of(array, i < count) for i, array in enumerate(arrays)]
        known = [v._replace(infinite=flag) for v, flag in zip(values[count:], flags, strict=True)]
        return guard.run(jaxpr, known + values[:count])

    variables = [var.aval for var in jaxpr.invars[len(constants) :]]
    rewritten, held, _ = jaxprs.traced(function, *variables, *constants)
    return functools.partial(jaxprs.evaluate, rewritten, *held) if guard.changed else None


def _absorbed(graph: Graph) -> set[Node]:
    """The arrays whose infinite entries a later operation may make finite."""
    found: set[Node] = set()
    for _, equation, operands, results, _ in reversed(graph.operations):
        name = name_of(equation)
        if name in ELEMENTWISE | REARRANGING and found.intersection(results):
            found.update(operands)
        elif name in SATURATING:
            found.update(operands[name == "div" :])
        elif name in BODIES and any(
            jaxprs.mentions(body, SATURATING) for body in jaxprs.bodies(equation)
        ):
            found.update(operands)
    return found


class _Guard:
    changed = False

    def run(self, jaxpr: Any, inputs: list[_Value]) -> list[Any]:
        graph = Graph(jaxpr, [value.varies for value in inputs])
        known = dict(zip(graph.inputs, inputs, strict=True))
        arrays = [value.array for value in inputs]
        absorbed = _absorbed(graph)
        entrances = branches.entrances(graph)
        zeros = HiddenZeros(graph, arrays)
        # A branch's condition may be computed after the branch, or from it.
        fixed = [lax.stop_gradient(v.array) if v.varies else v.array for v in inputs]
        plain = Evaluation(graph, fixed)

        def read(node: Node) -> _Value:
            return known.get(node) or _Value.of(node.constant, False)

        for operation in graph.operations:
            operands = list(map(read, operation.operands))
            for index, operand in enumerate(operands):
                if (kept := entrances.get((operation.place, index))) is not None:
                    array = self._constant_where(~kept(plain), operand.array, operation)
                    operands[index] = operand._replace(array=array)
            later = bool(absorbed.intersection(operation.results))
            with jaxprs.at_source(operation.origin):
                results = self._apply(operation, operands, later, zeros)
            known.update(zip(operation.results, results, strict=True))
        return [read(node).array for node in graph.outputs]

    def _constant_where(self, stop: Array, array: Any, operation: Operation) -> Array:
        """The array, with the shape of the operation's result and no derivative where `stop`."""
        self.changed = True
        array = jnp.broadcast_to(array, operation.results[0].shape)
        return jnp.where(stop, lax.stop_gradient(array), array)

    def _apply(
        self, operation: Operation, operands: list[_Value], absorbed: bool, zeros: HiddenZeros
    ) -> list[_Value]:
        equation, name = operation.equation, name_of(operation.equation)
        arrays = [operand.array for operand in operands]
        infinite = any(operand.infinite for operand in operands)
        if not any(operand.varies for operand in operands):
            infinite |= name in POLES or name in BODIES
            outputs = jaxprs.results(equation, *arrays)
            return [_Value.of(array, False)._replace(infinite=infinite) for array in outputs]
        if any(jaxprs.mentions(body, _SINGULAR) for body in jaxprs.bodies(equation)):
            return self._nested(equation, operands)
        real = all(_is_real(node.aval) for node in (*operation.results, operation.operands[-1]))
        if name in ELEMENTWISE and real:
            return [self._elementwise(operation, operands, absorbed, zeros)]
        if name in RULES and real and jaxprs.is_elementwise(equation):
            return self._with_rule(operation, operands, zeros)
        outputs = jaxprs.results(equation, *arrays)
        if (name in REARRANGING or name == "reduce_sum") and (mask := operands[0].pinned):
            whole = lambda: jnp.broadcast_to(mask(), jnp.shape(arrays[0]))
            if name == "reduce_sum":
                summed = lambda: jnp.all(whole(), equation.params["axes"])
                return [_Value(outputs[0], True, functools.cache(summed))]
            moved = functools.cache(lambda: jaxprs.bind(equation, whole()))
            return [operands[0]._replace(array=outputs[0], pinned=moved)]
        return [_Value(array, True, None) for array in outputs]

    def _elementwise(
        self, operation: Operation, operands: list[_Value], absorbed: bool, zeros: HiddenZeros
    ) -> _Value:
        equation, name = operation.equation, name_of(operation.equation)
        compute = functools.partial(jaxprs.bind, equation)
        if name == "div" and operands[1].varies and precision.is_narrow(operation.results[0].aval):
            self.changed = True
            compute = _divide
        if name in ROOTS and not _is_whole_power(operation):
            operands = [_with_zeros(operands[0], operation.operands[0], zeros), *operands[1:]]
        output = compute(*(operand.array for operand in operands))
        if name in SATURATING - {"min", "max", "select_n"} and any(v.infinite for v in operands):
            operands = [self._saturated(operation, operand, output) for operand in operands]
            output = compute(*(operand.array for operand in operands))
        arrays = [operand.array for operand in operands]

        pinned = _pinned(name, operands, output, absorbed)
        infinite = absorbed and name in POLES | GROWING
        meets_infinity = any(operand.infinite for operand in operands)
        root = name in ROOTS and operands[0].pinned is not None
        if pinned is not None and (infinite or meets_infinity or root) and name not in LINEAR:
            singular = [~_moderate(array) for array in (output, *arrays) if _is_real(array)]
            stop = pinned() & _any(singular + [arrays[0] == 0] * root)
            output = self._stopped(stop, operation, operands, lambda *a: [compute(*a)])[0]
        logarithmic = name in LOGARITHMS or any(operand.logarithmic for operand in operands)
        exponential = name in GROWING and operands[-1].varies
        exponential |= any(operand.exponential for operand in operands)
        infinite = absorbed and (infinite or meets_infinity)
        return _Value(output, True, pinned, infinite, logarithmic, exponential)

    def _saturated(self, operation: Operation, operand: _Value, output: Array) -> _Value:
        """The operand, pinned where it is so huge that the output has vanished.

        An exponential's tangents overflow a little before it does, and would then turn into NaN.
        """
        if not (operand.varies and operand.infinite and _is_real(operand.array)):
            return operand
        flat = ~_moderate(operand.array) & _vanished(output)
        # A pole and an algebraic limit can cancel, as in 1/(1 + 1/x) or exp(log x) at x = 0.
        if name_of(operation.equation) not in FLATTENING or operand.logarithmic:
            if not operand.exponential:
                return operand
            flat &= jnp.isfinite(operand.array)
        array = self._constant_where(flat, operand.array, operation)
        return operand._replace(array=array, pinned=_either(operand.pinned, lambda: flat))

    def _with_rule(
        self, operation: Operation, operands: list[_Value], zeros: HiddenZeros
    ) -> list[_Value]:
        """A function with a rule of its own may be singular where its arguments are all 0."""
        equation, body = operation.equation, operation.equation.params["call_jaxpr"]
        compute = functools.partial(jaxprs.results, equation)
        if jaxprs.mentions(body, ROOTS):
            operands = list(map(_with_zeros, operands, operation.operands, [zeros] * len(operands)))
        pinned = _all_pinned(operands)
        if pinned is None or not jaxprs.mentions(body, ROOTS | {"log"}):
            outputs = compute(*(operand.array for operand in operands))
        else:
            stop = pinned() & _any([operand.array == 0 for operand in operands if operand.varies])
            outputs = self._stopped(stop, operation, operands, compute)
        return [_Value(output, True, pinned) for output in outputs]

    def _stopped(
        self, stop: Array, operation: Operation, operands: list[_Value], compute: Callable[..., Any]
    ) -> list[Array]:
        """The results. Reverse mode needs the stop before the operation, and forward mode after."""
        hold = lambda array: self._constant_where(stop, array, operation)
        outputs = compute(*(hold(v.array) if v.varies else v.array for v in operands))
        return list(map(hold, outputs))

    def _nested(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        def guarded_body(body: Any, varying: list[bool]) -> Callable[..., list[Any]]:
            return lambda *arrays: self.run(body, list(map(_Value.of, arrays, varying)))

        flags = jaxprs.varying_in_bodies(equation, [operand.varies for operand in operands])
        bodies = list(map(guarded_body, jaxprs.bodies(equation), flags))
        outputs = jaxprs.rebuilt(equation, bodies, [operand.array for operand in operands])
        return [_Value(array, True, None) for array in outputs]


def _is_whole_power(operation: Operation) -> bool:
    exponent = operation.operands[-1].constant
    return _is_ordinary_number(exponent) and exponent > 0 and exponent % 1 == 0


def _with_zeros(value: _Value, node: Node, zeros: HiddenZeros) -> _Value:
    if not zeros.may_be_in(node):
        return value
    hidden = functools.cache(lambda: zeros.among(node, value.array))
    return value._replace(pinned=_either(value.pinned, hidden))


def _either(first: Mask | None, second: Mask) -> Mask:
    return second if first is None else functools.cache(lambda: first() | second())


def _all_pinned(operands: list[_Value]) -> Mask | None:
    masks = [operand.pinned for operand in operands if operand.pinned is not None]
    if len(masks) < len(operands):
        return None
    return functools.cache(lambda: functools.reduce(operator.and_, (mask() for mask in masks)))


def _pinned(name: str, operands: list[_Value], output: Array, absorbed: bool) -> Mask | None:
    """The entries of an elementwise result that do not move with the variables."""
    if name == "select_n":
        which, *cases = operands
        if not any(case.pinned for case in cases):
            return None
        whole = lambda case: jnp.broadcast_to(
            case.pinned is not None and case.pinned(), output.shape
        )
        return functools.cache(lambda: lax.select_n(which.array, *map(whole, cases)))
    reasons = [] if (together := _all_pinned(operands)) is None else [together]
    for index, (array, _, mask, infinite, *_) in enumerate(operands):
        if mask is None:
            continue
        if name in ("min", "max"):
            reasons.append(lambda m=mask, other=operands[1 - index].array: m() & (output != other))
        elif name in ("mul", "div", "pow")[: 3 - index] and not _is_ordinary_number(array):
            reasons.append(lambda m=mask, a=array: m() & ((a == 0) | jnp.isinf(a)))
        elif name in ("add", "sub", "pow") and infinite:
            reasons.append(lambda m=mask, a=array: m() & jnp.isinf(a))
    if absorbed and name in GROWING:
        reasons.append(lambda: jnp.isinf(output) & (operands[0].array != 0))
    return functools.cache(lambda: _any([reason() for reason in reasons])) if reasons else None


def _any(masks: list[Any]) -> Any:
    return functools.reduce(operator.or_, masks)


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", type(array)), jnp.floating)


def _is_ordinary_number(value: Any) -> bool:
    """Whether it is known now to be neither 0 nor infinite."""
    known = isinstance(value, float | int | np.generic | np.ndarray) and np.ndim(value) == 0
    return known and 0 < abs(np.asarray(value).item()) < np.inf


def _moderate(array: Any) -> Array:
    return jnp.abs(array) < float(jnp.finfo(jnp.result_type(array)).max) ** _HUGE


def _vanished(array: Array) -> Array:
    return jnp.abs(array) < float(jnp.finfo(array.dtype).max) ** _VANISHED


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    """JAX's own rule squares the denominator, which leaves float32's range at 1e±19."""
    return lax.div(numerator, denominator)


@functools.partial(_divide.defjvp, symbolic_zeros=True)
@own_modes()
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    value, (above, below) = _divide(*primals), tangents
    change = jnp.zeros_like(value) if isinstance(above, SymbolicZero) else above
    if not isinstance(below, SymbolicZero):
        change = change - value * below
    # A quotient that is linear in the tangent must stay transposable, and so has JAX's rule.
    unit = lax.stop_gradient(power_of_two(jnp.abs(primals[1])))
    return value, change / unit / (primals[1] / unit)
