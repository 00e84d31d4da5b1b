"""Whether a function's form shows that its Hessian has no negative eigenvalue anywhere.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006). A sum of
log-convex terms is log-convex (Boyd and Vandenberghe, 2004, §3.5.2), which covers log-sum-exp.
Only the Hessian is in question, so whatever has no derivative counts as a constant.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.signs import Signs


class _Form(NamedTuple):
    """What holds for each entry of an array."""

    convex: bool = False
    concave: bool = False
    log_convex: bool = False
    nonnegative: bool = False
    constant: bool = False
    base: object = None  # the array of which this is a nonnegative multiple

    @staticmethod
    def fixed(nonnegative: bool) -> "_Form":
        return _Form(True, True, nonnegative, nonnegative, True)

    @property
    def affine(self) -> bool:
        return self.convex and self.concave

    def negated(self) -> "_Form":
        return _Form(self.concave, self.convex)


class _Forms(Interpreter[_Form]):
    def constant(self, aval: Any, array: Any) -> _Form:
        return _Form.fixed(Signs().constant(aval, array))

    def apply(self, equation: Any, operands: list[_Form]) -> list[_Form]:
        name = equation.primitive.name
        if name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        # Only JAX's own derivative rules are sure to be those of their functions.
        if name == "custom_jvp_call" and jaxprs.is_from_jax(body := equation.params["call_jaxpr"]):
            if body.debug_info.func_name != "logaddexp":
                return self.run(body, operands)
            return [_Form(all(operand.convex for operand in operands), base=object())]
        is_fixed = name in primitives.PIECEWISE_CONSTANT or all(part.constant for part in operands)
        signs = Signs().apply(equation, [operand.nonnegative for operand in operands])

        def result(var: Any, nonnegative: bool) -> _Form:
            dtype = getattr(var.aval, "dtype", bool)
            if is_fixed or not jnp.issubdtype(dtype, jnp.inexact):
                return _Form.fixed(nonnegative)
            form = _form(equation, operands) if jnp.issubdtype(dtype, jnp.floating) else _Form()
            nonnegative = nonnegative or form.log_convex
            return form._replace(nonnegative=nonnegative, base=form.base or object())

        return [result(*pair) for pair in zip(equation.outvars, signs, strict=True)]


def _sum(terms: list[_Form]) -> _Form:
    convex, concave, log_convex, *_ = (all(flags) for flags in zip(*terms, strict=True))
    return _Form(convex, concave, log_convex)


def _scaled(form: _Form, factor: _Form) -> _Form:
    return form if factor.nonnegative else _Form(form.affine, form.affine)


def _product(equation: Any, left: _Form, right: _Form) -> _Form:
    by_entry = equation.primitive.name == "mul"
    if left.constant or right.constant:
        form = _scaled(right, left) if left.constant else _scaled(left, right)
        return form if by_entry else form._replace(base=None)
    is_inner = equation.primitive.name == "dot_general" and equation.outvars[0].aval.ndim == 0
    is_inner = is_inner and equation.invars[0].aval.ndim == 1
    return _Form((by_entry or is_inner) and left.affine and left.base is right.base)


def _form(equation: Any, operands: list[_Form]) -> _Form:
    name = primitives.name_of(equation)
    first = operands[0]
    if name == "neg":
        return first.negated()
    if name == "sub":
        return _sum([first, operands[1].negated()])
    if name in primitives.ADDITIVE and name not in ("scatter-sub", "real", "imag"):
        return _sum(operands)
    if name in primitives.BILINEAR:
        return _product(equation, *operands)
    if name == "div" and operands[1].constant:
        return _scaled(*operands)
    if name == "abs" and first.nonnegative:
        return first
    if name == "abs" or name == "square" and equation.params.get("y", 2) % 2 == 0:
        return _Form(first.affine or first.convex and first.nonnegative)
    if name == "exp":
        return _Form(first.convex, log_convex=first.convex)
    if name in ("log", "log1p"):
        return _Form(first.log_convex, first.concave)
    if name in ("max", "reduce_max"):
        return _Form(_sum(operands).convex)
    return _Form()


def is_convex(jaxpr: Any) -> bool:
    """Of an open jaxpr's outputs, in its last input. It errs toward false."""
    constants = [_Form.fixed(False)] * (len(jaxprs.inputs(jaxpr)) - 1)
    outputs = _Forms().run(jaxpr, [*constants, _Form(True, True, base=object())])
    return all(output.convex for output in outputs) and not jaxprs.has_refs(jaxpr)
