"""The array functions that a step is written in: JAX's, or NumPy's while the host driver runs.

Write `xp.where` for `jnp.where`. Two rules keep a step's code right on both. Never assign in place,
as `x += y` does to a NumPy array. And index only within bounds, since NumPy does not clamp.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Protocol

import jax.numpy as jnp
import numpy as np


class Host(Protocol):
    """What the host driver does for the steps that it runs."""

    def answer(self, question: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """`question(*arguments)`, for a function that only JAX can run."""
        ...

    def trace_of(self, question: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """A `Partial` that repeats, on JAX's arrays, what the question does with such arguments."""
        ...

    def count_trip(self, carried: int) -> None:
        """Take note of one trip of a loop that carries so many arrays."""
        ...

    def lose(self, seconds: float) -> None:
        """Take note of time that the compiled driver would not spend."""
        ...

    def check(self, oracle: Any, x: Any) -> None:
        """Make sure that it evaluates these functions rightly, before a solve from x."""
        ...

    def complete(self, loop: Any, run: Any, question: Callable[..., Any], given: Any) -> Any:
        """Take a solve's loop to its end."""
        ...


def _scalar(array: Any) -> Any:
    """NumPy computes with a scalar several times as fast as with an array of no axes."""
    return array if array.ndim else array[()]


# The type of a choice between two scalars, by their types
_COMMON = {(np.bool_, np.bool_): np.bool_, (np.int32, np.int32): np.int32} | {
    pair: real
    for real in (np.float32, np.float64)
    for other in (real, float, int)
    for pair in ((real, other), (other, real))
}


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    if type(condition) is np.bool_:
        # Most choices are between scalars, on which `np.where` takes ten times as long as this.
        kind = _COMMON.get((type(chosen), type(other)))
        if kind is not None:
            return kind(chosen if condition else other)
    result = _scalar(np.where(condition, chosen, other))
    # JAX's Python integers take the dtype of what they meet. NumPy's int16 widens no float either.
    if result.dtype == np.int64 and not any(_is_int64(value) for value in (chosen, other)):
        return result.astype(np.int16 if np.all(np.abs(result) < 2**14) else np.int32)
    return result


def _is_int64(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.int64


def _pad(array: Any, widths: Any, constant_values: Any = 0) -> Any:
    """`np.pad` takes twenty times as long as this for a short vector."""
    widths = widths if isinstance(widths[0], tuple) else (widths,) * array.ndim
    pairs = list(zip(array.shape, widths, strict=True))
    padded = np.full([size + sum(ends) for size, ends in pairs], constant_values, array.dtype)
    padded[tuple(slice(ends[0], ends[0] + size) for size, ends in pairs)] = array
    return padded


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda array, axis=None, **options: ufunc.reduce(array, axis, **options)


def _creation(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: _scalar(function(*arguments, **options))


_SAME = """abs append arange argmax argmin argsort broadcast_to concatenate cumprod cumsum diag
    diagonal einsum exp eye fmax fmin hypot isfinite isinf isnan log maximum mean minimum outer
    repeat round select sign sort split sqrt trace triu int32"""
_CREATING = "array asarray full full_like ones ones_like zeros zeros_like"
_NUMPY: dict[str, Any] = {
    **{name: getattr(np, name) for name in _SAME.split()},
    **{name: _creation(getattr(np, name)) for name in _CREATING.split()},
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "sum": _reduction(np.add),
    "clip": lambda array, low, high: np.minimum(np.maximum(array, low), high),
    "pad": _pad,
    "stack": lambda arrays, axis=0: np.stack(arrays, axis) if axis else np.array(arrays),
    "where": _where,
    "finfo": functools.cache(jnp.finfo),
}
_JAX = {name: getattr(jnp, name) for name in _NUMPY}


def _in_single_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy makes a float64 of a Python float or of an integer, where JAX keeps to float32."""

    def narrowed(*arguments: Any, **options: Any) -> Any:
        result = function(*arguments, **options)
        if getattr(result, "dtype", None) == np.float64:
            return result.astype(np.float32)
        return result

    return narrowed


_SINGLE = {name: _in_single_precision(function) for name, function in _NUMPY.items()}
_SINGLE["int32"] = np.int32
# An operator can still widen a scalar, which has only float32's digits all the same.
_SINGLE["finfo"] = lambda dtype: _NUMPY["finfo"](np.float32 if dtype == np.float64 else dtype)


class _Namespace(threading.local):
    inf = np.inf
    nan = np.nan
    host: Host | None  # `None` unless the host driver is running

    def __init__(self) -> None:
        vars(self).update(_JAX, host=None)


_namespace = _Namespace()
if TYPE_CHECKING:
    xp = jnp
else:
    xp = _namespace
running = _namespace


@contextlib.contextmanager
def _using(functions: dict[str, Any], host: Host | None) -> Iterator[None]:
    earlier = dict(vars(_namespace))
    vars(_namespace).update(functions, host=host)
    try:
        yield
    finally:
        vars(_namespace).update(earlier)


@contextlib.contextmanager
def on_host(host: Host, dtype: Any) -> Iterator[None]:
    """Meanwhile `xp` is NumPy, for a solve in this dtype. Like XLA, it warns of no overflow."""
    with _using(_SINGLE if dtype == np.float32 else _NUMPY, host), np.errstate(all="ignore"):
        yield


def in_jax() -> Any:
    """Meanwhile `xp` is `jax.numpy`, as it is outside the host driver."""
    return contextlib.nullcontext() if running.host is None else _using(_JAX, None)
