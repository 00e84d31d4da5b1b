"""Whether a function is a sum of squares or the like, whose value 0 is then a global minimum."""

from typing import Any

import numpy as np
from jax.extend import core

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter


class Signs(Interpreter[bool]):
    """Each value says whether an array is real and has no negative entry, at any inputs."""

    def constant(self, aval: Any, array: Any) -> bool:
        is_number = isinstance(array, int | float | np.generic | np.ndarray)
        return is_number and _is_real(aval) and bool(np.all(np.asarray(array) >= 0))

    def apply(self, equation: Any, operands: list[bool]) -> list[bool]:
        if equation.primitive.name == "jit":
            return self.run(equation.params["jaxpr"], operands)
        holds = _is_nonnegative(equation, operands)
        return [holds and _is_real(var.aval) for var in equation.outvars]


def _is_real(aval: Any) -> bool:
    """Integers are left out, since they may overflow."""
    return getattr(getattr(aval, "dtype", None), "kind", None) == "f"


def _is_nonnegative(equation: Any, operands: list[bool]) -> bool:
    name = equation.primitive.name
    if name == "integer_pow":
        return equation.params["y"] % 2 == 0 or operands[0]
    if name == "max":
        return any(operands)
    if name in ("mul", "dot_general"):
        left, right = equation.invars
        is_elementwise = name == "mul" or left.aval.ndim == 1
        if is_elementwise and isinstance(left, core.Var) and left is right:
            return True
    return name in primitives.NONNEGATIVE or name in primitives.SIGN_KEEPING and all(operands)


def is_nonnegative(jaxpr: Any) -> bool:
    """Of an open jaxpr's outputs. It errs toward false."""
    return all(Signs().run(jaxpr, [False] * len(jaxprs.inputs(jaxpr))))
