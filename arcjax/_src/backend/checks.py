"""Checks of single arguments, with errors that name the argument and the cure."""

import difflib
import functools
import inspect
import numbers
import os
import pathlib
import sys
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# Derivatives are nested forward passes, so the program grows exponentially with their order.
HIGHEST_ORDER = 10


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(*trees: Any) -> Any:
    """NumPy, so that work on these arrays stays on the host; or JAX's, if one is traced."""
    return jnp if is_traced(*trees) else np


def _package(frame: Any) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def warn(message: str) -> None:
    """At the user's own line, and in SciPy's category, for which programs have their filters."""
    from scipy.optimize import OptimizeWarning  # SciPy imports slowly.

    frame, level = inspect.currentframe(), 1
    while frame is not None and _package(frame) in ("arcjax", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)


def whole_number(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{name}` is {value!r}; pass a whole number of at least {least}.")
    if int(value) < least:
        raise ValueError(f"`{name}` is {value}; pass a whole number of at least {least}.")


def order(value: Any) -> None:
    whole_number("order", value, 1)
    if value > HIGHEST_ORDER:
        raise ValueError(
            f"`order` is {value}, and each order can double the time to compile; pass at most "
            f"{HIGHEST_ORDER}."
        )


def _real(name: str, value: Any) -> float | None:
    """The number that `value` holds, or `None` while it is traced."""
    if isinstance(value, float):
        return value
    if isinstance(value, jax.core.Tracer) and not value.shape:
        return None
    if is_traced(value) or np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise TypeError(f"`{name}` is {value!r}; pass one real number.")
    return float(value)


def between(name: str, value: Any, low: float, high: float) -> None:
    number = _real(name, value)
    if number is not None and not low < number < high:
        upper = "finite" if high == np.inf else f"below {high}"
        raise ValueError(f"`{name}` is {value}; pass a number that is above {low} and {upper}.")


def tolerance(name: str, value: Any) -> None:
    number = None if value is None else _real(name, value)
    if number is not None and not number >= 0:
        raise ValueError(
            f"`{name}` is {value}; pass a number of at least 0, or None for all the accuracy "
            "that the dtype allows."
        )


def finite(name: str, value: Any) -> None:
    number = _real(name, value)
    if number is not None and not np.isfinite(number):
        raise ValueError(f"`{name}` is {value}; pass a finite number, or None.")


def at_least_zero(name: str, value: Any) -> None:
    number = _real(name, value)
    if number is not None and not 0 <= number < np.inf:
        raise ValueError(f"`{name}` is {value}; pass a finite number of at least 0.")


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"`{name}` is {value!r}; pass one of {', '.join(map(repr, choices))}.")


def function(name: str, value: Any, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` is a {type(value).__name__}; pass a function `{signature}`.")


@functools.cache
def _keywords_of(entry: Callable[..., Any]) -> frozenset[str]:
    parameters = inspect.signature(entry).parameters.values()
    return frozenset(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def keywords(name: str, given: Collection[str], entry: Callable[..., Any]) -> None:
    """Those that the function `name` passes on must be the keywords of `entry`."""
    for keyword in sorted(set(given) - _keywords_of(entry)):
        near = difflib.get_close_matches(keyword, _keywords_of(entry), 1)
        cure = f"pass `{near[0]}`" if near else f"pass its own, or those of {entry.__name__}"
        raise TypeError(f"{name}() takes no keyword `{keyword}`; {cure}.")


def _memory_bytes() -> int:
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"]
    if sys.platform == "win32":  # It has none of the calls below.
        return 2**34
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    container = pathlib.Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(what: str, entries: int, itemsize: int, cure: str, factored: int = 0) -> None:
    """Refuse arrays that, with the working copies a solve makes, outgrow the memory.

    `factored` is the order of a matrix among them that is scaled, shifted and decomposed. XLA's own
    count is about 8 copies of such a matrix, and LAPACK takes more.
    """
    needed = (4 * entries + 6 * factored**2) * itemsize
    if needed > 2**28 and needed > (memory := _memory_bytes()):
        raise ValueError(
            f"{what} needs about {needed / 2**30:,.0f} GiB, and there are "
            f"{memory / 2**30:,.0f} GiB. {cure}"
        )
