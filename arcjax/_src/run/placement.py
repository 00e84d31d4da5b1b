"""Where a bare call runs.

A step on a GPU starts dozens of kernels and waits for the host several times, however small the
problem is. So a small problem runs on the CPU, unless the user has placed it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.backend
from jax import lax
from jax.extend import core

from arcjax._src.config import default_platform, is_outermost
from arcjax._src.problem import jaxprs
from arcjax._src.problem.call import Call
from arcjax._src.problem.costs import operations
from arcjax._src.problem.variables import Layout
from arcjax._src.staging.functions import Staged

# The CPU does about this many simple operations while a GPU takes its shortest step.
SMALL_STEP = 2**20
# A step evaluates the function's derivative once for each variable, or about this many times.
MOST_TANGENTS = 16

# Any other operation may be a kernel that exists only for the accelerator.
_PORTABLE = {
    primitive.name
    for module in (core.primitives, lax, lax.linalg)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
}
_PORTABLE |= {"pure_callback", "debug_callback", "debug_print", "random_wrap", "random_unwrap"}
# Equinox's loops, and so Diffrax's, are made of these.
_PORTABLE |= {"unvmap_all", "unvmap_any", "unvmap_max", "select_if_vmap", "maybe_set"}
_PORTABLE |= {"nonbatchable", "nondifferentiable_backward"}


class Placement(NamedTuple):
    platform: str | None  # `None` where only the lowering will tell
    movable: bool = False  # it is an accelerator, but only by JAX's default


def placement_of(arrays: Sequence[Any]) -> Placement:
    """Where JAX would run a program on these arrays."""
    if not is_outermost() or not jax.sharding.get_abstract_mesh().empty:
        return Placement(None)
    for array in arrays:
        if isinstance(array, jax.Array) and array.committed:
            return Placement(next(iter(array.devices())).platform)
    platform = default_platform()
    if platform == "cpu" or jax.config.values["jax_default_device"] is not None:
        return Placement(platform)
    return Placement(platform, movable="cpu" in jax.extend.backend.backends())


def _runs_on_cpu(equation: Any) -> bool:
    algorithm = lax.DotAlgorithm | lax.DotAlgorithmPreset  # The CPU has only a few of these.
    named = isinstance(equation.params.get("precision"), algorithm)
    return equation.primitive.name in _PORTABLE and not named


def suits_the_cpu(call: Call) -> bool:
    """Whether the CPU would solve this staged call sooner than an accelerator."""
    if type(call.function) is not Staged:
        return False
    parts = [part for part in jax.tree.leaves(call) if type(part) is Staged]
    if not all(_runs_on_cpu(e) for part in parts for e in jaxprs.equations(part.jaxpr)):
        return False
    # Whatever the functions are given may have to be copied, even if they read little of it.
    given = [array for part in parts for array in part.arrays]
    given += [var.aval for part in parts for var in part.jaxpr.invars]
    copied = sum(getattr(array, "size", 1) for array in given)
    evaluation = sum(operations(part.jaxpr).total for part in parts)
    tangents = min(Layout(call.start).size, MOST_TANGENTS)
    lanes = 1 if call.starts is None else len(call.starts)
    return copied + lanes * tangents * evaluation <= SMALL_STEP
