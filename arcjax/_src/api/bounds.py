"""Every form of `bounds=`, as two flat vectors."""

import functools
from typing import Any

import jax
import numpy as np

from arcjax._src.api.sets import Box
from arcjax._src.backend import checks
from arcjax._src.tracing.variables import ARRAYS, Layout, as_floating, is_floating, is_number


def _is_pair(item: Any) -> bool:
    if isinstance(item, ARRAYS):
        return item.shape == (2,)
    sequence = isinstance(item, list | tuple) and len(item) == 2
    return sequence and all(end is None or is_number(end) for end in item)


def _fixes_unless_pairs(bounds: Any) -> bool:
    """Whether it is written as two (low, high) pairs are, and has a lower end equal to an upper."""
    tuples = isinstance(bounds, list) and [type(item) for item in bounds] == [tuple, tuple]
    if not tuples or not all(map(_is_pair, bounds)) or checks.is_traced(bounds):
        return False
    return any(low is not None and low == high for low, high in zip(*bounds, strict=True))


def as_box(bounds: Any, start: Any, pairs_allowed: bool) -> Box:
    if isinstance(bounds, Box):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return Box(
            *(np.squeeze(end) if np.size(end) == 1 else end for end in (bounds.lb, bounds.ub))
        )
    if not isinstance(bounds, (list, tuple, *ARRAYS)) or is_number(bounds):
        raise TypeError(f"`bounds` is {bounds!r:.60}; pass (lower, upper) or arcjax.Box.")
    count = len(bounds)  # pyright: ignore[reportArgumentType]
    items: list[Any] = list(bounds)  # pyright: ignore[reportArgumentType]
    vector = isinstance(start, ARRAYS) and start.ndim <= 1
    if pairs_allowed and vector and count == start.size and all(map(_is_pair, items)):
        tuples = [isinstance(item, tuple) for item in items]
        if count != 2 or (isinstance(bounds, list) and all(tuples)):
            ends = [list(end) for end in zip(*items, strict=True)]
            return Box(*(end if start.ndim else end[0] for end in ends))
        if not isinstance(bounds, tuple) or any(tuples):
            raise ValueError(
                "`bounds` is 2 by 2, which could be (lower, upper) or one pair for each "
                "variable; pass arcjax.Box(lower, upper)."
            )
    if not pairs_allowed and vector and start.size == 2 and _fixes_unless_pairs(bounds):
        raise ValueError(
            f"`bounds` is {bounds}, which is read as (lower, upper) here and would fix a "
            "variable; pass arcjax.Box(lower, upper), and not one pair for each variable."
        )
    if count != 2:
        pairs = ", or one (low, high) pair for each variable" if pairs_allowed else ""
        raise ValueError(f"`bounds` has {count} entries; pass (lower, upper){pairs}.")
    return Box(*items)


def _children(node: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _per_leaf(name: str, prefix: Any, node: Any, missing: float) -> list[Any]:
    """One value for each variable leaf under `node`."""
    count = sum(map(is_floating, jax.tree.leaves(node)))
    if prefix is None or count == 0:
        return [missing] * count
    if isinstance(node, ARRAYS) and isinstance(prefix, list | tuple):
        filled = jax.tree.map(
            lambda v: missing if v is None else v, prefix, is_leaf=lambda v: v is None
        )
        return [as_floating(name, filled)]
    if is_number(prefix) or hasattr(prefix, "__array__"):
        return [prefix] * count
    if isinstance(node, dict) and isinstance(prefix, dict) and prefix.keys() <= node.keys():
        prefix = type(node)({key: prefix.get(key) for key in node})
    (given, structure), (wanted, expected) = _children(prefix), _children(node)
    sequences = isinstance(prefix, list | tuple) and isinstance(node, list | tuple)
    if structure != expected and not (sequences and len(given) == len(wanted)):
        raise ValueError(
            f"`{name}` has the structure {structure} where the variables have {expected}; pass "
            "None, a scalar or a prefix of their tree."
        )
    return [v for pair in zip(given, wanted, strict=True) for v in _per_leaf(name, *pair, missing)]


def _rounded_inward(value: np.ndarray, dtype: Any, missing: float) -> np.ndarray:
    """The bound in the variable's dtype, on the feasible side."""
    with np.errstate(over="ignore"):
        rounded = value.astype(dtype)
    outside = rounded < value if missing < 0 else rounded > value
    return np.where(outside, np.nextafter(rounded, dtype.type(-missing)), rounded)


def spread(name: str, prefix: Any, start: Any, layout: Layout, missing: float) -> Any:
    """A prefix of the variables' tree as a flat vector, on the host unless it is traced."""
    values = _per_leaf(name, prefix, start, missing)
    xp = checks.numpy_for(values)
    parts = []
    for value, shape, dtype in zip(values, layout.shapes, layout.dtypes, strict=True):
        array = xp.asarray(as_floating(name, value))
        try:
            array = xp.broadcast_to(array, shape).ravel()
        except ValueError:
            raise ValueError(
                f"`{name}` has shape {array.shape} where the variable has shape {shape}; pass a "
                "scalar or an array of that shape."
            ) from None
        if dtype.kind == "c":
            imaginary = array if np.isinf(missing) and array.dtype.kind != "c" else array.imag
            array = xp.concatenate([array.real, imaginary])
        # A Python number has no precision of its own: JAX rounds it to the variable's.
        elif (
            xp is np
            and np.isinf(missing)
            and array.dtype != dtype
            and dtype.kind == "f"
            and not isinstance(value, float | int)
        ):
            array = _rounded_inward(array, dtype, missing)
        parts.append(array.astype(layout.dtype))
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def flat_bounds(start: Any, *boxes: Box) -> tuple[Any, Any]:
    """Those of the boxes' intersection."""
    layout = Layout(start)
    lowers = [spread("bounds", box.lower, start, layout, -np.inf) for box in boxes]
    uppers = [spread("bounds", box.upper, start, layout, np.inf) for box in boxes]
    xp = checks.numpy_for(lowers, uppers)
    lower, upper = functools.reduce(xp.maximum, lowers), functools.reduce(xp.minimum, uppers)
    if checks.is_traced(lower, upper):
        return lower, upper
    if (lower > upper).any():  # Rounding inward crosses the bounds of a fixed variable.
        lower = np.where(lower == np.nextafter(upper, np.inf), upper, lower)
    if not (sound := (lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        first = int(np.argmin(sound))
        raise ValueError(
            f"`bounds` leave no room for variable {first}: lower is {lower[first]} and upper is "
            f"{upper[first]}. Pass lower ≤ upper, with None or ±inf where there is no bound."
        )
    return lower, upper
