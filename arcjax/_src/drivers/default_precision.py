"""Matrix-vector products at default precision on the CPU, where that is full precision too.

From JAX 0.12.2, one that asks for more takes up to twenty times as long there. The platform may
be known only once a program is lowered, so it is traced once and given a second branch for the CPU.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from arcjax._src.backend.control import by_platform
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.matmul_precision import without_request

T = TypeVar("T")
PRECISION_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
# A smaller matrix loses a microsecond or two, and the faster kernel compiles 50 ms longer.
LARGE_MATRIX = 2**12


def _is_slow(repeats: int, equation: Any) -> bool:
    if equation.primitive is not lax.dot_general_p:
        return False
    (contracted, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (var.aval.shape for var in equation.invars)
    vector, matrix = sorted((math.prod(left), math.prod(right)))
    shared = math.prod(left[axis] for axis in (*contracted, *batched))
    return vector == shared < matrix and matrix * repeats >= LARGE_MATRIX


def default_on_cpu(function: Callable[..., T], repeats: int = 1) -> Callable[..., T]:
    """The same function, which `repeats` its work for so many lanes.

    Apply `vmap` before this, or both branches are batched.
    """
    if not PRECISION_IS_SLOW:
        return function

    def call(*arguments: Any) -> T:
        asked, constants, shapes = jaxprs.traced(lambda: function(*arguments))
        run = lambda jaxpr: lambda: jaxprs.evaluate(jaxpr, *constants)
        slow = functools.partial(_is_slow, repeats)
        # `vmap` refuses some effects in a branch.
        default = asked if asked.effects else without_request(asked, slow)
        leaves = run(asked)() if default is asked else by_platform(run(default), run(asked))
        return jax.tree.structure(shapes).unflatten(leaves)

    return call
