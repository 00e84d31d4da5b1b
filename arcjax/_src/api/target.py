"""The platform of a bare call, and the compiler's options there.

A step on a GPU starts dozens of kernels and waits for the host several times, however small the
problem is. So a small problem runs on the CPU, unless the user has placed it.
"""

import functools
from typing import Any

import jax
from jax import lax
from jax.extend import core

from arcjax._src.api.call import Call
from arcjax._src.drivers.native import NATIVE_LOOPS
from arcjax._src.linalg.factors import UNROLLED_UP_TO
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.costs import operations
from arcjax._src.tracing.staging import Staged
from arcjax._src.tracing.variables import Layout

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


def cpu_options(call: Call) -> dict[str, Any]:
    """The compiler's options for a bare call."""
    if not NATIVE_LOOPS:
        return _older_emitters()
    # As one native function, a fit compiles seconds longer to save a fraction of a millisecond.
    size = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(call.start))
    small_fit = call.loss is not None and size <= UNROLLED_UP_TO
    return {"xla_disable_hlo_passes": "small-while-loop-hoisting"} if small_fit else {}


@functools.cache
def _older_emitters() -> dict[str, Any]:
    """They are twice as quick, where this XLA still has them."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def suits_the_host(call: Call) -> bool:
    """The host calls a user's own part plainly, and JAX would then compile its loops each time."""
    parts = [part for part in jax.tree.leaves(call.method) if type(part) is Staged]
    loops = (jaxprs.mentions(p.jaxpr, ("while", "scan", "cond")) for p in parts if p.output is None)
    return not any(loops)
