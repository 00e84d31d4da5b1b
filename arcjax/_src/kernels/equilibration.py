"""A diagonal scaling that gives a symmetric operator rows of one size, from products alone.

Each sweep of Ruiz's (2001) iteration halves the logarithm of the rows' spread. The rows' norms are
estimated from generic vectors, as by Bradley and Murray (2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import while_loop
from arcjax._src.kernels.linalg import Operator

# Products in a thorough sweep, and in the glance that shows whether one is needed.
PROBES, GLANCE = 12, 3
# Rows within this factor of the typical one are balanced. A glance at a million cannot tell more,
# and to scale by its errors would spread a clustered spectrum.
BALANCED = 100
# Enough for units that span the range of a double.
MOST_SWEEPS = 10


class _Sweep(NamedTuple):
    scale: Array
    level: Array  # of the scaled operator's rows
    probes: Array  # in the next sweep; 0 at the end
    products: Array


def equilibrate(
    product: Operator,
    scale: Array,
    *,
    wanted: Any,
    glance: Any = True,
    tolerated: float = BALANCED,
    seed: Any = 0,
    floor: Callable[[Array, Array], Any] = lambda scale, level: 0,
) -> tuple[Array, Array, Array]:
    """A better scale of the same geometric mean, the size of the rows under it, and the products.

    With a `glance`, the scale stays as it is if that finds all rows within the factor `tolerated`
    of the typical one. No scaled row counts as less than `floor(scale, level)`.
    """

    def sweep(last: _Sweep) -> _Sweep:
        inverse = 1 / last.scale
        rows = linalg.row_norms(
            lambda v: product(v * inverse) * inverse, scale, last.probes, seed + last.products
        )
        level = linalg.typical(rows)
        relative = jnp.where(rows > 0, jnp.fmax(rows, floor(last.scale, level)) / level, 1)
        band = jnp.where(last.probes == GLANCE, tolerated, BALANCED)
        balanced = jnp.all((relative < band) & (relative * band > 1))
        keep = balanced & (last.probes == GLANCE)
        products = last.products + last.probes
        return _Sweep(
            jnp.where(keep, last.scale, last.scale * jnp.sqrt(relative)),
            level,
            jnp.where(balanced | (products >= MOST_SWEEPS * PROBES), 0, PROBES),
            products,
        )

    probes = jnp.int32(wanted * jnp.where(glance, GLANCE, PROBES))
    start = _Sweep(scale, jnp.ones((), scale.dtype), probes, jnp.int32(0))
    end = while_loop(lambda last: last.probes > 0, sweep, start)
    return end.scale, end.level, end.products
