"""A diagonal scaling that gives a symmetric operator rows of one size, from products alone.

Each sweep of Ruiz's (2001) iteration halves the logarithm of the rows' spread. The rows' norms are
estimated from generic vectors, as by Bradley and Murray (2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import computed_once, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator

# Products in a thorough sweep, and in the glance that shows whether one is needed.
PROBES, GLANCE = 12, 3
# Rows within this factor of the typical one are balanced. A glance at a million cannot tell more,
# and to scale by its errors would spread a clustered spectrum.
BALANCED = 100
# Enough for units that span the range of a double.
MOST_SWEEPS = 10


class Sweep(NamedTuple):
    scale: Array
    level: Array  # of the scaled operator's rows
    diagonal: Array  # about √|Hᵢᵢ|, which is what the norm of a balanced row shows
    probes: Array  # in the next sweep; 0 at the end
    products: Array


def equilibrate(
    product: Operator,
    scale: Array,
    *,
    wanted: Any,
    glance: Any = GLANCE,
    tolerated: float = BALANCED,
    seed: Any = 0,
    floor: Callable[[Array, Array], Any] = lambda scale, level: 0,
) -> Sweep:
    """A better scale of the same geometric mean.

    The first sweep takes `glance` products. If they are few, and find all rows within the factor
    `tolerated` of the typical one, the scale stays as it is. No scaled row counts as less than
    `floor(scale, level)`.
    """

    def sweep(last: Sweep) -> Sweep:
        inverse = 1 / last.scale
        rows, probes = linalg.probe_rows(
            lambda v: product(computed_once(v * inverse)) * inverse,
            scale,
            last.probes,
            seed + last.products,
        )
        level = linalg.typical(rows)
        relative = xp.where(rows > 0, xp.fmax(rows, floor(last.scale, level)) / level, 1)
        band = xp.where(last.probes < PROBES, tolerated, BALANCED)
        balanced = xp.all((relative < band) & (relative * band > 1))
        keep = balanced & (last.probes < PROBES)
        products = last.products + probes
        return Sweep(
            xp.where(keep, last.scale, last.scale * xp.sqrt(relative)),
            level,
            xp.sqrt(rows) * last.scale,
            xp.where(balanced | (products >= MOST_SWEEPS * PROBES), 0, PROBES),
            products,
        )

    start = Sweep(
        scale, xp.ones((), scale.dtype), 0 * scale, xp.int32(wanted * glance), xp.int32(0)
    )
    return while_loop(lambda last: last.probes > 0, sweep, start)
