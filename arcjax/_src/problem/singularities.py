"""Keep 0·∞ out of the derivatives of a function whose value is finite.

With x = 0 in √(D·x) or (x/h)ⁿ, the chain rule multiplies an infinite slope by a zero tangent, and
with an overflow in 1/(1 + eᵘ) a zero slope by an infinite one. Yet such an entry is *pinned*: it
stays as it is when the variables move, because data multiply them by 0 or because it has
saturated. This module follows pinned entries through a jaxpr, and stops derivatives at the
operations that are singular there. A slope that is really infinite stays so.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from arcjax._src.config import own_modes
from arcjax._src.kernels import precision
from arcjax._src.kernels.linalg import power_of_two
from arcjax._src.problem import jaxprs
from arcjax._src.problem.arguments import has_infinity, is_infinite
from arcjax._src.problem.jaxprs import bind

_ROOTS = {"sqrt", "cbrt", "pow"}  # finite at 0, with an infinite slope
_POLES = {
    "div",
    "log",
    "log2",
    "log1p",
    "rsqrt",
    "pow",
    "integer_pow",
}  # infinite at a finite argument
_GROWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}  # overflow at ordinary arguments
# Finite at an infinite argument
_SATURATING = {"div", "pow", "integer_pow", "rsqrt", "exp", "exp2", "expm1", "tanh", "logistic"}
_SATURATING |= {"atan", "erf", "erfc", "min", "max", "select_n"}
_LINEAR = {"add", "sub", "neg", "select_n", "copy", "convert_element_type"}
_ELEMENTWISE = _ROOTS | _POLES | _GROWING | _SATURATING | _LINEAR
_ELEMENTWISE |= {"mul", "abs", "square", "sin", "cos", "tan"}
_REARRANGING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"}
_CALLS = {"jit", "remat2", "scan"}
# As powers of the largest float: an argument whose tangents may overflow, and a vanishing result.
_HUGE, _VANISHED = 0.8, -0.7

Mask = Callable[[], Any]  # Most are never needed, and so are never traced.


class _Value(NamedTuple):
    array: Any
    varies: bool
    pinned: Mask | None  # `None` where no entry can be
    infinite: bool = False  # whether an entry may be, and yet leave the function finite

    @staticmethod
    def of(array: Any, varies: bool) -> "_Value":
        return _Value(array, varies, None if varies else lambda: True, has_infinity(array))


def guarded(jaxpr: Any, constants: Sequence[Any], count: int) -> Callable[..., list[Any]] | None:
    """The jaxpr as a function of `count` variables and its constants, if it needs a guard."""
    if not _mentions(jaxpr, _ROOTS | _POLES | _GROWING):
        return None
    flags, interpreter = list(map(is_infinite, constants)), _Interpreter()

    def function(*arrays: Any) -> list[Any]:
        values = [_Value.of(array, i < count) for i, array in enumerate(arrays)]
        known = [v._replace(infinite=flag) for v, flag in zip(values[count:], flags, strict=True)]
        return [value.array for value in interpreter.run(jaxpr, known, values[:count], False)]

    closed = jax.make_jaxpr(function)(*(v.aval for v in jaxpr.invars), *constants)
    return core.jaxpr_as_fun(closed) if interpreter.changed else None


def _mentions(jaxpr: Any, names: set[str]) -> bool:
    return any(
        _name(equation) in names
        or any(_mentions(inner, names) for inner in core.jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def _name(equation: Any) -> str:
    name = equation.primitive.name
    return "square" if name == "integer_pow" and equation.params["y"] >= 0 else name


def _absorbed(jaxpr: Any, outputs: bool) -> set[Any]:
    """The variables whose infinite entries a later operation may make finite."""
    found = {v for v in jaxpr.outvars if outputs and isinstance(v, core.Var)}
    for equation in reversed(jaxpr.eqns):
        name, operands = _name(equation), []
        passes = name in _ELEMENTWISE | _REARRANGING | _CALLS
        if passes and found.intersection(equation.outvars):
            operands = equation.invars
        elif name in _SATURATING:
            operands = equation.invars[name == "div" :]
        elif name in _CALLS and _mentions(_body(equation)[0], _SATURATING):
            operands = equation.invars
        found.update(v for v in operands if isinstance(v, core.Var))
    return found


def _body(equation: Any) -> tuple[Any, Sequence[Any]]:
    return jaxprs.opened(equation.params["jaxpr"])


class _Interpreter:
    changed = False

    def run(
        self, jaxpr: Any, constants: list[_Value], inputs: list[_Value], absorbed_later: bool
    ) -> list[_Value]:
        known = dict(zip((*jaxpr.constvars, *jaxpr.invars), constants + inputs, strict=True))
        absorbed = _absorbed(jaxpr, absorbed_later)

        def read(var: Any) -> _Value:
            return _Value.of(var.val, False) if isinstance(var, core.Literal) else known[var]

        for equation in jaxpr.eqns:
            later = bool(absorbed.intersection(equation.outvars))
            outputs = self._apply(equation, [read(var) for var in equation.invars], later)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _apply(self, equation: Any, operands: list[_Value], absorbed: bool) -> list[_Value]:
        name, varies = _name(equation), any(operand.varies for operand in operands)
        if name in _CALLS and varies and _mentions(_body(equation)[0], _ROOTS | _POLES | _GROWING):
            return self._call(equation, operands, absorbed)
        output = bind(equation, *(operand.array for operand in operands))
        infinite = any(operand.infinite for operand in operands)
        if not varies:
            infinite |= name in _POLES | _CALLS
            outputs = output if equation.primitive.multiple_results else [output]
            return [_Value.of(array, False)._replace(infinite=infinite) for array in outputs]
        if name in _REARRANGING and (mask := operands[0].pinned) is not None:
            whole = lambda: jnp.broadcast_to(mask(), jnp.shape(operands[0].array))
            return [
                _Value(output, True, functools.cache(lambda: bind(equation, whole())), infinite)
            ]
        if name in _ELEMENTWISE and all(map(_is_real, (output, operands[-1].array))):
            return [self._elementwise(equation, operands, output, absorbed)]
        outputs = output if equation.primitive.multiple_results else [output]
        return [_Value.of(array, True) for array in outputs]

    def _elementwise(
        self, equation: Any, operands: list[_Value], output: Array, absorbed: bool
    ) -> _Value:
        name, arrays = _name(equation), [operand.array for operand in operands]
        compute = functools.partial(bind, equation)
        if name == "div" and operands[1].varies and precision.is_narrow(output):
            self.changed, compute = True, _divide
            output = compute(*arrays)

        pinned = _pinned(name, operands, output, absorbed)
        infinite = absorbed and name in _POLES | _GROWING
        meets_infinity = any(operand.infinite for operand in operands)
        root = name in _ROOTS and operands[0].pinned is not None
        if pinned is None:
            return _Value(output, True, None)
        if (infinite or meets_infinity or root) and name not in _LINEAR:
            singular = _any(
                [arrays[0] == 0] * root + [~_moderate(a) for a in (output, *arrays) if _is_real(a)]
            )
            self.changed, stop = True, pinned() & singular
            gated = [_constant_where(stop, v.array) if v.varies else v.array for v in operands]
            output = _constant_where(stop, compute(*gated))
        return _Value(output, True, pinned, absorbed and (infinite or meets_infinity))

    def _call(self, equation: Any, operands: list[_Value], absorbed: bool) -> list[_Value]:
        (jaxpr, constants), name = _body(equation), equation.primitive.name
        known = [_Value.of(constant, False) for constant in constants]
        if name == "jit":
            return self.run(jaxpr, known, operands, absorbed)

        def body(varying: Iterable[bool], *arrays: Any) -> list[Any]:
            inputs = [_Value.of(*pair) for pair in zip(arrays, varying, strict=True)]
            return [value.array for value in self.run(jaxpr, known, inputs, False)]

        arrays, varying = [v.array for v in operands], [v.varies for v in operands]
        if name == "remat2":
            outputs = jaxprs.checkpoint_with(equation, functools.partial(body, varying), arrays)
        else:
            varying = [flag or i in jaxprs.scan_carry(equation) for i, flag in enumerate(varying)]
            outputs = jaxprs.scan_with(equation, functools.partial(body, varying), arrays)
        return [_Value.of(array, True) for array in outputs]


def _pinned(name: str, operands: list[_Value], output: Array, absorbed: bool) -> Mask | None:
    """The entries of an elementwise result that do not move with the variables."""
    reasons: list[Mask] = []
    if name == "select_n":
        which, *cases = operands
        if not any(case.pinned for case in cases):
            return None
        whole = lambda case: jnp.broadcast_to(
            case.pinned is not None and case.pinned(), output.shape
        )
        return functools.cache(lambda: lax.select_n(which.array, *map(whole, cases)))
    if all(masks := [operand.pinned for operand in operands]):
        reasons.append(lambda: functools.reduce(operator.and_, (mask() for mask in masks if mask)))
    for index, (array, _, mask, infinite) in enumerate(operands):
        # A minimum or a maximum that is 0 beside an infinite limit is its other operand.
        if infinite and name in _SATURATING - {"min", "max"}:
            reasons.append(lambda a=array: ~_moderate(a) & _vanished(output))
        if mask is None:
            continue
        if name in ("min", "max"):
            reasons.append(lambda m=mask, other=operands[1 - index].array: m() & (output != other))
        elif name in ("mul", "div", "pow")[: 3 - index] and not _is_ordinary_number(array):
            reasons.append(lambda m=mask, a=array: m() & ((a == 0) | jnp.isinf(a)))
        elif name in ("add", "sub") and infinite:
            reasons.append(lambda m=mask, a=array: m() & jnp.isinf(a))
    if absorbed and name in _GROWING:
        reasons.append(lambda: jnp.isinf(output) & (operands[0].array != 0))
    return functools.cache(lambda: _any([reason() for reason in reasons])) if reasons else None


def _any(masks: list[Any]) -> Any:
    return functools.reduce(operator.or_, masks)


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.floating)


def _is_ordinary_number(value: Any) -> bool:
    """Whether it is known now to be neither 0 nor infinite."""
    known = isinstance(value, float | int | np.generic | np.ndarray) and np.ndim(value) == 0
    return known and 0 < abs(np.asarray(value).item()) < np.inf


def _moderate(array: Any) -> Array:
    return jnp.abs(array) < float(jnp.finfo(jnp.result_type(array)).max) ** _HUGE


def _vanished(array: Array) -> Array:
    return jnp.abs(array) < float(jnp.finfo(array.dtype).max) ** _VANISHED


def _constant_where(stop: Array, array: Array) -> Array:
    return jnp.where(stop, lax.stop_gradient(array), array)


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
