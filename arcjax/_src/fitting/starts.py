"""Many starts: those that are drawn or given, and the minima that they reach."""

import dataclasses
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

from arcjax._src.api.bounds import spread
from arcjax._src.api.call import Call
from arcjax._src.backend import checks
from arcjax._src.drivers.starts import Found
from arcjax._src.tracing.variables import ARRAYS, Layout, as_floating

# Without two bounds, a start is p0 times a factor of up to so many powers of ten, either way.
DECADES = 1.5
# Bounds of one sign that are this far apart, as a ratio, leave the order of magnitude open.
WIDE_RATIO = 100.0
# The share of entries whose sign is changed, in every other start.
FLIPPED = 0.25


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Minima:
    """The distinct minima that many starts converged to, from the lowest. They have no derivative.

    Two ends are one minimum if the objective has one value at both and between them. Under `jit`
    or `vmap` there is a row for each start, and the unused ones have a `count` of 0.

    Attributes:
        params: Shaped as `p0`, with a leading axis.
        fun: The objective at each: the negative log-likelihood, or half of `chi2`.
        count: How many starts ended there.
    """

    params: Any
    fun: Array
    count: Array


def as_minima(found: Found | None, variables: Layout) -> Minima | None:
    return found and Minima(variables.unflatten(found.x, others=False), found.fun, found.count)


def trimmed(minima: Minima | None) -> Minima | None:
    """Without the unused rows, where their number is known."""
    if minima is None or checks.is_traced(minima):
        return minima
    used = np.count_nonzero(np.asarray(minima.count))
    return jax.device_put(jax.tree.map(lambda column: np.asarray(column)[:used], minima))


def _latin_hypercube(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    strata = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    return (strata + random.random((count, size))) / count


def _drawn(count: int, x: Any, bounds: Any) -> Any:
    random, xp = np.random.default_rng(0), checks.numpy_for(x, bounds)
    shares = _latin_hypercube(random, count, x.size)
    flips = (random.random(shares.shape) < FLIPPED) & (np.arange(count) % 2 == 1)[:, None]
    ends = bounds or (np.full(x.size, -np.inf), np.full(x.size, np.inf))
    below, above = (xp.isfinite(end) for end in ends)
    lower, upper = xp.where(below, ends[0], 0), xp.where(above, ends[1], 0)

    origin = lower + upper  # the one bound, or 0
    outward = xp.where(above, -1, 1)
    offset = xp.where(x == origin, outward, x - origin)
    signs = xp.where(below | above, outward, xp.where(flips, -1, 1) * xp.sign(offset))
    around = origin + signs * xp.abs(offset) * 10 ** (DECADES * (2 * shares - 1))

    ratio = xp.where(lower == 0, 0, upper) / xp.where(lower == 0, 1, lower)
    wide = (ratio > WIDE_RATIO) | ((ratio > 0) & (ratio < 1 / WIDE_RATIO))
    geometric = lower * xp.where(wide, ratio, 1) ** shares
    within = xp.where(wide, geometric, lower + shares * (upper - lower))
    return xp.where(below & above, within, around)


def _given(starts: Any, start: Any, layout: Layout, x: Any) -> Any:
    if isinstance(start, ARRAYS) and start.dtype.kind != "c":
        rows = as_floating("starts", starts)
        if rows.ndim == 0 or rows.size != len(rows) * x.size:
            raise ValueError(
                f"`starts` has shape {rows.shape} and `p0` has shape {start.shape}; pass a number "
                "of starts, or one row for each."
            )
        return rows.reshape(len(rows), x.size)
    if not isinstance(starts, (list, tuple, *ARRAYS)):
        raise TypeError(
            f"`starts` is a {type(starts).__name__}; pass a number, or a list of starts like `p0`."
        )
    rows = [spread("starts", one, start, layout, np.nan) for one in list(starts)]  # pyright: ignore
    xp = checks.numpy_for(rows, x)
    rows = xp.stack([x, *rows])[1:]
    return xp.where(xp.isnan(rows), x, rows)  # A dict may name only some parameters.


def with_starts(call: Call, starts: Any) -> Call:
    """The call with rows of flat starts, of which its own is the first."""
    if starts is None:
        return call
    if call.resume is not None:
        raise ValueError("`starts` cannot be used with `resume`; go on from the best fit alone.")
    layout = Layout(call.start)
    x = spread("p0", call.start, call.start, layout, 0.0)
    if isinstance(starts, numbers.Number):
        checks.whole_number("starts", starts, 1)
        others = _drawn(int(starts) - 1, x, call.bounds)  # pyright: ignore[reportArgumentType]
    else:
        others = _given(starts, call.start, layout, x)
    rows = checks.numpy_for(x, others).concatenate([x[None], others])
    return call._replace(starts=rows.astype(layout.dtype))
