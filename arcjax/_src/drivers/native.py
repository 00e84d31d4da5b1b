"""When XLA makes a solve one native function on the CPU."""

import jax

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
