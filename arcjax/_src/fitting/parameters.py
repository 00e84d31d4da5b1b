"""A model's parameters: how they are passed, named, started and fixed."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.api.bounds import as_box, flat_bounds, spread
from arcjax._src.backend import checks
from arcjax._src.tracing.variables import (
    ARRAYS,
    Layout,
    as_variables,
    default_float,
    is_floating,
    is_number,
)


def predict(model: Callable[..., Any], x: Any, params: Any, args: tuple[Any, ...]) -> Any:
    if type(params) in (list, tuple) or (isinstance(params, ARRAYS) and params.ndim == 1):
        return model(x, *params, *args)  # pyright: ignore[reportOptionalIterable, reportGeneralTypeIssues]
    if isinstance(params, dict):
        return model(x, *args, **params)
    return model(x, params, *args)


def _positional(model: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]


def _default_start(model: Callable[..., Any], bounds: Any, extra: int) -> Any:
    """SciPy's start: ones, or a point inside the bounds."""
    count = len(_positional(model)) - extra
    if count < 1:
        raise ValueError("`p0` is needed, as the model's signature names no parameters; pass it.")
    ones = np.ones(count)
    if bounds is None:
        return ones
    lower, upper = flat_bounds(ones, as_box(bounds, ones, False))
    xp = checks.numpy_for(lower, upper)
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper = xp.where(below, lower, 0), xp.where(above, upper, 0)
    return xp.where(above, xp.where(below, (lower + upper) / 2, upper - 1), lower + 1)


def start_of(model: Callable[..., Any], p0: Any, bounds: Any, extra: int) -> Any:
    """`extra` counts the model's arguments that are no parameters."""
    if p0 is None:
        return _default_start(model, bounds, extra)
    start = as_variables("p0", p0)
    if not isinstance(start, ARRAYS):
        return start
    if type(p0) in (list, tuple) and isinstance(start, np.ndarray):
        start = start.astype(np.promote_types(start.dtype, default_float()))  # as from y.max()
    required = sum(p.default is p.empty for p in _positional(model)) - extra
    if start.ndim > 1 and required > 1:
        start = start.ravel()
    if required > (start.size if start.ndim == 1 else 1):
        raise TypeError(
            f"`p0` has {start.size} entries, and `model` takes {required} parameters; pass one for "
            "each."
        )
    return start


def names(model: Any, params: Any) -> list[str]:
    """A name for each entry of the flat vector."""
    if isinstance(params, ARRAYS) and params.ndim == 1 and params.dtype.kind != "c":
        known = [parameter.name for parameter in _positional(model)]
        return [known[i] if i < len(known) else f"p[{i}]" for i in range(params.size)]
    labels = []
    for path, leaf in jax.tree.leaves_with_path(params):
        if is_floating(leaf):
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or "p"
            entries = [f"{stem}{list(index) or ''}" for index in np.ndindex(leaf.shape)]
            parts = (".real", ".imag") if leaf.dtype.kind == "c" else ("",)
            labels += [entry + part for part in parts for entry in entries]
    return labels


def _named(key: Any, labels: list[str]) -> np.ndarray:
    if isinstance(key, numbers.Integral) and -len(labels) <= int(key) < len(labels):
        return np.arange(len(labels)) == int(key) % len(labels)
    chosen = np.array(
        [label == key or label.startswith((f"{key}[", f"{key}.")) for label in labels]
    )
    if not chosen.any():
        raise ValueError(f"`fixed` names {key!r}; pass indices, or names among {labels[:20]}.")
    return chosen


def fixing(fixed: Any, model: Any, start: Any) -> tuple[np.ndarray, Any]:
    """Which entries of the flat vector are held, and the values that they are held at."""
    layout, labels = Layout(start), names(model, start)
    values, held = spread("p0", start, start, layout, 0.0), np.zeros(layout.size, bool)
    leaves = jax.tree.leaves(fixed)
    if leaves and all(getattr(leaf, "dtype", type(leaf)) == bool for leaf in leaves):  # noqa: E721
        mask = spread(
            "fixed", jax.tree.map(lambda v: np.asarray(v, float), fixed), start, layout, 0.0
        )
        return np.asarray(mask) != 0, values
    for key in [fixed] if isinstance(fixed, str) or is_number(fixed) else fixed:
        chosen = _named(key, labels)
        held |= chosen
        if isinstance(fixed, dict):
            values = (
                jnp.asarray(values).at[chosen].set(jnp.ravel(jnp.asarray(fixed[key], values.dtype)))
            )
    return held, values
