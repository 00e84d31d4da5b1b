"""NumPy's form of the primitives that move entries, with XLA's rules for a stray index."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

Function = Callable[..., Any]


def _slice(equation: Any) -> Function:
    given = equation.params
    strides = given["strides"] or [1] * len(given["start_indices"])
    window = tuple(map(slice, given["start_indices"], given["limit_indices"], strides))
    return lambda x: x[window]


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    """A start is moved so that the whole window fits."""
    fitted = [
        min(max(int(s), 0), n - size) for s, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(start, start + size) for start, size in zip(fitted, sizes, strict=True))


def _dynamic_slice(equation: Any) -> Function:
    return lambda x, *starts: x[_window(x.shape, equation.params["slice_sizes"], starts)]


def _updated(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x.shape, update.shape, starts)] = update
    return x


def _pad(equation: Any) -> Function:
    """A negative width cuts entries off."""
    padded, places, kept = [], [], []
    for size, (low, high, between) in zip(
        equation.invars[0].aval.shape, equation.params["padding_config"], strict=True
    ):
        span = max(size + (size - 1) * between, 0)
        padded.append(max(low, 0) + span + max(high, 0))
        places.append(slice(max(low, 0), max(low, 0) + span, between + 1))
        kept.append(slice(max(-low, 0), padded[-1] + min(high, 0)))

    def pad(x: Any, value: Any) -> Any:
        whole = np.full(padded, value, x.dtype)
        whole[tuple(places)] = x
        return whole[tuple(kept)]

    return pad


def _split(equation: Any) -> Function:
    ends = np.cumsum([0, *equation.params["sizes"]]).tolist()
    before = (slice(None),) * equation.params["axis"]
    windows = [(*before, slice(*pair)) for pair in zip(ends, ends[1:], strict=False)]
    return lambda x: [x[window] for window in windows]


def _locator(numbers: Sequence[Any], shape: Sequence[int], entries: Sequence[int]) -> Function:
    """From the indices of a gather or a scatter, its entries' index along each axis.

    Whether each fits comes second. `numbers` are the dimension numbers, `shape` is that of the
    array that is indexed, and `entries` is the shape of what is moved.
    """
    window, dropped, mapped, batched, batched_indices = numbers
    along = [axis for axis in range(len(entries)) if axis not in window]
    counts = np.indices(entries, sparse=True)
    spanned = [axis for axis in range(len(shape)) if axis not in (*dropped, *batched)]
    offsets: list[Any] = [0] * len(shape)
    sizes = [1] * len(shape)
    for axis, own in zip(spanned, window, strict=True):
        offsets[axis] = counts[own]
        sizes[axis] = entries[own]
    for axis, own in zip(batched, batched_indices, strict=True):
        offsets[axis] = counts[along[own]]
    starts = tuple(1 if axis in window else size for axis, size in enumerate(entries))

    def whole(place: Any) -> Any:
        return place if np.shape(place) == entries else np.broadcast_to(place, entries)

    def locate(indices: Any) -> tuple[tuple[Any, ...], Any]:
        places = list(offsets)
        fits = np.True_
        for column, axis in enumerate(mapped):
            start = indices[..., column].astype(np.int64).reshape(starts)
            fitted = np.minimum(np.maximum(start, 0), shape[axis] - sizes[axis])
            places[axis] = places[axis] + fitted
            fits = fitted == start if column == 0 else fits & (fitted == start)
        return tuple(map(whole, places)), fits

    return locate


def _gather(equation: Any) -> Function | None:
    given = equation.params
    fills = given["mode"] == GatherScatterMode.FILL_OR_DROP
    if not equation.invars[0].aval.ndim:
        return None
    shapes = equation.invars[0].aval.shape, equation.outvars[0].aval.shape
    locate = _locator(given["dimension_numbers"], *shapes)

    def gather(x: Any, indices: Any) -> Any:
        places, fits = locate(indices)
        return np.where(fits, x[places], x.dtype.type(given["fill_value"])) if fills else x[places]

    return gather


def _scatter(equation: Any) -> Function | None:
    given = equation.params
    adds = equation.primitive.name == "scatter-add"
    if not equation.invars[0].aval.ndim:
        return None
    shapes = equation.invars[0].aval.shape, equation.invars[2].aval.shape
    locate = _locator(given["dimension_numbers"], *shapes)

    def scatter(x: Any, indices: Any, updates: Any) -> Any:
        places, fits = locate(indices)
        if given["mode"] != GatherScatterMode.CLIP and not fits.all():
            kept = np.broadcast_to(fits, updates.shape)
            places = tuple(place[kept] for place in places)
            updates = updates[kept]
        x = np.array(x)
        if adds:
            np.add.at(x, places, updates)
        else:
            x[places] = updates
        return x

    return scatter


RULES: dict[str, Callable[[Any], Function | None]] = {
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": lambda _: _updated,
    "pad": _pad,
    "split": _split,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "transpose": lambda e: lambda x: x.transpose(e.params["permutation"]),
    "rev": lambda e: lambda x: np.flip(x, tuple(e.params["dimensions"])),
    "concatenate": lambda e: lambda *parts: np.concatenate(parts, e.params["dimension"]),
    "stack": lambda e: lambda *parts: np.stack(parts, e.params["axis"]),
    "unstack": lambda e: lambda x: list(np.moveaxis(x, e.params["axis"], 0)),
    "tile": lambda e: lambda x: np.tile(x, e.params["reps"]),
}
