"""Matrix-vector products at default precision on the CPU, where that is full precision too.

From JAX 0.12.2, one that asks for more takes up to twenty times as long there. The platform is
known only when a program is lowered, so it is traced once, and given a second branch for the CPU.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
from jax import lax
from jax.extend import core

from arcjax._src.kernels.control import by_platform

T = TypeVar("T")
PRECISION_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
# A smaller matrix loses a microsecond or two, and the faster kernel compiles 50 ms longer.
LARGE_MATRIX = 2**12


def _is_slow(equation: Any, repeats: int) -> bool:
    if equation.primitive is not lax.dot_general_p:
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (var.aval.shape for var in equation.invars)
    vector, matrix = sorted((math.prod(left), math.prod(right)))
    shared = math.prod(left[axis] for axis in (*contracted, *batched))
    # Anything but a pair of `lax.Precision` names an algorithm, which the CPU follows.
    asks = isinstance(equation.params["precision"], tuple)
    return asks and vector == shared < matrix and matrix * repeats >= LARGE_MATRIX


def _rewritten(jaxpr: Any, repeats: int) -> Any:
    """The jaxpr itself, if it has no slow product."""

    @functools.cache  # A function that is called twice must still be lowered once.
    def whole(jaxpr: Any) -> Any:
        equations = list(map(one, jaxpr.eqns))
        same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
        return jaxpr if same else jaxpr.replace(eqns=equations)

    def one(equation: Any) -> Any:
        changes: dict[str, Any] = {"precision": None} if _is_slow(equation, repeats) else {}
        for name, old in equation.params.items():
            if name == "branches" and any(whole(branch) is not branch for branch in old):
                changes[name] = tuple(map(whole, old))
            elif isinstance(old, core.Jaxpr) and whole(old) is not old:
                changes[name] = whole(old)
        return equation.replace(params=equation.params | changes) if changes else equation

    return whole(jaxpr)


def default_on_cpu(function: Callable[..., T], repeats: int = 1) -> Callable[..., T]:
    """The same function, which `repeats` its work for so many lanes.

    Apply `vmap` before this, or both branches are batched.
    """
    if not PRECISION_IS_SLOW:
        return function

    def call(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        run = lambda jaxpr: lambda: jax.core.eval_jaxpr(jaxpr, closed.consts)
        asked = closed.jaxpr
        # `vmap` refuses some effects in a branch.
        default = asked if asked.effects else _rewritten(asked, repeats)
        leaves = run(asked)() if default is asked else by_platform(run(default), run(asked))
        return jax.tree.structure(shapes).unflatten(leaves)

    return call
