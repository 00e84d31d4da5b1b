"""When XLA makes a solve one native function on the CPU, and when that is worth its compilation."""

import functools
from typing import Any

import jax

from arcjax._src.kernels.factors import UNROLLED_UP_TO
from arcjax._src.problem.call import Call

# Earlier versions of XLA compile only the very smallest loops to native code.
NATIVE_LOOPS = jax.__version_info__ >= (0, 12)
# The most entries in all tangents of one array for single lanes. Beyond it, lanes that share their
# data gain more from matrix products.
SINGLE_LANE_TANGENTS = 2**12
# With constraints a step has many scalar operations, which lanes share up to this many variables.
SHARED_SCALARS = 8
# An array with this many entries for each variable is a matrix, worth one product for all lanes.
MATRIX_ROWS = 64


def suits_single_lanes(constrained: bool, width: int, size: int, shared: int) -> bool:
    """`shared` is the size of the largest array that all lanes have in common."""
    if constrained:
        return NATIVE_LOOPS and size > SHARED_SCALARS and shared <= MATRIX_ROWS * size
    return NATIVE_LOOPS and size * width <= SINGLE_LANE_TANGENTS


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
