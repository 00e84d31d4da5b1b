"""Whether a function is a polynomial, and of what degree at most."""

import math
from typing import Any

import jax.numpy as jnp

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter


class _Degrees(Interpreter[float]):
    """Each value is an array's degree in the variables, or infinity."""

    def constant(self, aval: Any, array: Any) -> float:
        return 0

    def apply(self, equation: Any, operands: list[float]) -> list[float]:
        if not any(operands):
            return [0] * len(equation.outvars)
        if equation.primitive.name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        degree = _degree(equation, operands)
        # An index or a condition that varies makes whatever it selects no polynomial.
        is_number = lambda var: jnp.issubdtype(getattr(var.aval, "dtype", bool), jnp.inexact)
        return [degree if is_number(var) else math.inf for var in equation.outvars]


def _degree(equation: Any, operands: list[float]) -> float:
    name = primitives.name_of(equation)
    if name in primitives.ADDITIVE or name == "div" and operands[1] == 0:
        return max(operands)
    if name in primitives.BILINEAR:
        return sum(operands)
    if name == "square" and operands[0] < math.inf:
        return equation.params.get("y", 2) * operands[0]
    return math.inf


def degree_of(jaxpr: Any) -> float:
    """Of an open jaxpr's outputs, in its last input. It errs toward infinity."""
    constants = len(jaxprs.inputs(jaxpr)) - 1
    return max(_Degrees().run(jaxpr, [0] * constants + [1]))
