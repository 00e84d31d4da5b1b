"""Taking the request for full precision off some of a traced function's matrix products."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core

from arcjax._src.backend.control import cond, in_any_lane
from arcjax._src.tracing import jaxprs

T = TypeVar("T")
# Tensor cores speed up a product only if each entry that it reads is used about this many times.
LEAST_REUSE = 8


def without_request(jaxpr: Any, chosen: Callable[[Any], bool]) -> Any:
    """With the `chosen` equations at the default precision; the jaxpr itself, if there is none."""

    @functools.cache  # A function that is called twice must still be lowered once.
    def whole(jaxpr: Any) -> Any:
        if not isinstance(jaxpr, core.Jaxpr):  # Before JAX 0.12, a closed one is of another type.
            inner = whole(jaxpr.jaxpr)
            return jaxpr if inner is jaxpr.jaxpr else jaxpr.replace(jaxpr=inner)
        equations = list(map(one, jaxpr.eqns))
        same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
        return jaxpr if same else jaxpr.replace(eqns=equations)

    def one(equation: Any) -> Any:
        # Anything but a pair of `lax.Precision` names an algorithm, which every platform follows.
        asks = isinstance(equation.params.get("precision"), tuple)
        changes: dict[str, Any] = {"precision": None} if asks and chosen(equation) else {}
        for name, old in equation.params.items():
            if name == "branches" and any(whole(branch) is not branch for branch in old):
                changes[name] = tuple(map(whole, old))
            elif hasattr(old, "eqns") and whole(old) is not old:
                changes[name] = whole(old)
        return equation.replace(params=equation.params | changes) if changes else equation

    return whole(jaxpr)


def multiplications(equation: Any) -> int:
    """In a matrix product or a convolution, and 0 in any other operation."""
    if equation.primitive is lax.dot_general_p:
        (contracted, _), _ = equation.params["dimension_numbers"]
        each = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    elif equation.primitive is lax.conv_general_dilated_p:
        kernel = equation.invars[1].aval
        outputs = kernel.shape[equation.params["dimension_numbers"].rhs_spec[0]]
        each = kernel.size // max(outputs, 1)
    else:
        return 0
    return each * equation.outvars[0].aval.size


def _suits_tensor_cores(equation: Any) -> bool:
    operands = [var.aval for var in equation.invars]
    reused = multiplications(equation) >= LEAST_REUSE * max(aval.size for aval in operands)
    return reused and all(aval.dtype == np.float32 for aval in operands)


def gains_by_tensor_cores(function: Callable[..., Any], *arguments: Any) -> bool:
    jaxpr = jax.make_jaxpr(lambda: function(*arguments))()
    return without_request(jaxpr, _suits_tensor_cores) is not jaxpr


def rounded_if(rounds: Array, function: Callable[[], T]) -> T:
    """`function()`, with its large products on tensor cores if `rounds` holds in every lane."""
    exact, constants, shapes = jaxprs.traced(function)
    run = lambda jaxpr: lambda: jaxprs.evaluate(jaxpr, *constants)
    rounded = without_request(exact, _suits_tensor_cores)
    leaves = cond(in_any_lane(~rounds), run(exact), run(rounded))
    return jax.tree.structure(shapes).unflatten(leaves)
