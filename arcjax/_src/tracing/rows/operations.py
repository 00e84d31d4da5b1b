"""What each operation does with the axes of its arrays.

An operation that is missing here mixes all of its axes, which costs speed and nothing else.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from arcjax._src.tracing.primitives import ELEMENTWISE

Shape = tuple[int, ...]
# An array's position among the operands and then the results, and one of its axes
Axis = tuple[int, int]

_REDUCTIONS = ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod", "reduce_and", "reduce_or")
_WINDOWS = (
    "reduce_window_sum",
    "reduce_window_max",
    "reduce_window_min",
    "select_and_gather_add",
    "select_and_scatter_add",
)


class Ties(NamedTuple):
    """Groups of axes that run together. The operation mixes the entries along any other axis."""

    kept: Sequence[Sequence[Axis]] = ()
    summed: Sequence[Sequence[Axis]] = ()


def _others(rank: int, *axes: Iterable[int]) -> list[int]:
    return sorted(set(range(rank)).difference(*axes))


def _in_place(shapes: list[Shape], axes: Iterable[int]) -> Ties:
    """These axes of the last result, with the same ones of all arrays that do not broadcast."""
    last = shapes[-1]
    alike = [i for i, shape in enumerate(shapes) if len(shape) == len(last)]
    return Ties([[(i, a) for i in alike if shapes[i][a] == last[a]] for a in axes])


def _moved(sources: Iterable[int]) -> list[list[Axis]]:
    return [[(0, source), (1, axis)] for axis, source in enumerate(sources)]


def _broadcast(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    sources = {axis: source for source, axis in enumerate(given["broadcast_dimensions"])}
    stretched = lambda a: a not in sources or shapes[0][sources[a]] != shapes[1][a]
    return Ties(
        [[(1, a)] + ([] if stretched(a) else [(0, sources[a])]) for a in _others(len(shapes[1]))]
    )


def _reshape(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    """Two axes that have as many entries before them begin with the same blocks."""
    if given.get("dimensions") is not None:
        return Ties()
    old, new = (
        {math.prod(shape[:a]): a for a, size in enumerate(shape) if size > 1} for shape in shapes
    )
    return Ties([[(0, old[before]), (1, new[before])] for before in old if before in new])


def _reduction(name: str, shapes: list[Shape], given: dict[str, Any]) -> Ties:
    summed = [[(0, axis)] for axis in given["axes"] if name == "reduce_sum"]
    return Ties(_moved(_others(len(shapes[0]), given["axes"])), summed)


def _dot(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    contracted, batch = given["dimension_numbers"]
    pairs = lambda axes: [[(0, left), (1, right)] for left, right in zip(*axes, strict=True)]
    free = [[(i, a)] for i in (0, 1) for a in _others(len(shapes[i]), contracted[i], batch[i])]
    kept = [[*group, (2, axis)] for axis, group in enumerate(pairs(batch) + free)]
    return Ties(kept, pairs(contracted))


def _convolution(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    left, right, result = given["dimension_numbers"]
    if given["batch_group_count"] > 1:
        return Ties()
    batch = [(0, left[0]), (2, result[0])]
    if given["feature_group_count"] > 1:
        return Ties([batch])
    return Ties([batch, [(1, right[0]), (2, result[1])]], [[(0, left[1]), (1, right[1])]])


def _window(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    plain = lambda a: (
        given["window_dimensions"][a] == given["window_strides"][a] == 1
        and not any(given["padding"][a])
        and len({shape[a] for shape in shapes}) == 1
    )
    return _in_place(shapes, filter(plain, range(len(shapes[0]))))


def _slice(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    return _in_place(shapes, (a for a, size in enumerate(shapes[0]) if size == shapes[-1][a]))


def _indexed(
    shapes: list[Shape],
    places: Sequence[int],
    window: Sequence[int],
    dropped: Any,
    batch: Any,
    mapped: Any,
) -> tuple[list[list[Axis]], list[list[Axis]]]:
    """For an array, its indices, and the entries that those name, at these `places`.

    Gives the groups that hold an axis of the array, and those that run along the indices alone.
    """
    array, indices, entries = places
    own, along = dict(zip(batch[1], batch[0], strict=True)), _others(len(shapes[entries]), window)
    groups = [[(indices, i), (entries, axis)] for i, axis in enumerate(along)]
    through = [[(array, own[i]), *group] for i, group in enumerate(groups) if i in own]
    for source, axis in zip(_others(len(shapes[array]), dropped, batch[0]), window, strict=True):
        if shapes[array][source] == shapes[entries][axis] and source not in mapped:
            through.append([(array, source), (entries, axis)])
    return through, [group for i, group in enumerate(groups) if i not in own]


def _gather(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    window, dropped, mapped, *batch = given["dimension_numbers"]
    through, along = _indexed(shapes, (0, 1, 2), window, dropped, batch, mapped)
    return Ties(through + along)


def _scatter_add(shapes: list[Shape], given: dict[str, Any]) -> Ties:
    window, dropped, mapped, *batch = given["dimension_numbers"]
    through, along = _indexed(shapes, (0, 1, 2), window, dropped, batch, mapped)
    return Ties([[*group, (3, group[0][1])] for group in through], along)


def _stacked(shapes: list[Shape], whole: int, axis: int) -> Ties:
    parts = _others(len(shapes), [whole])
    axes = enumerate(_others(len(shapes[whole]), [axis]))
    return Ties([[(whole, axis), *((i, own) for i in parts)] for own, axis in axes])


def _apart_from(key: str) -> Callable[[list[Shape], dict[str, Any]], Ties]:
    def rule(shapes: list[Shape], given: dict[str, Any]) -> Ties:
        axes = given[key] if isinstance(given[key], Sequence) else [given[key]]
        return _in_place(shapes, _others(len(shapes[-1]), axes))

    return rule


_RULES: dict[str, Callable[[list[Shape], dict[str, Any]], Ties]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "transpose": lambda _, given: Ties(_moved(given["permutation"])),
    "squeeze": lambda shapes, given: Ties(_moved(_others(len(shapes[0]), given["dimensions"]))),
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "slice": _slice,
    "dynamic_slice": _slice,
    "pad": lambda shapes, given: _in_place(
        shapes, (a for a, padding in enumerate(given["padding_config"]) if not any(padding))
    ),
    "gather": _gather,
    "scatter-add": _scatter_add,
    "stack": lambda shapes, given: _stacked(shapes, len(shapes) - 1, given["axis"]),
    "unstack": lambda shapes, given: _stacked(shapes, 0, given["axis"]),
    "concatenate": _apart_from("dimension"),
    "rev": _apart_from("dimensions"),
    **dict.fromkeys(("split", "cumsum", "cumprod", "cumlogsumexp"), _apart_from("axis")),
    **dict.fromkeys(_WINDOWS, _window),
}


def ties(equation: Any) -> Ties:
    name, variables = equation.primitive.name, (*equation.invars, *equation.outvars)
    shapes = [getattr(var.aval, "shape", ()) for var in variables]
    if name in ELEMENTWISE:
        return _in_place(shapes, range(len(shapes[-1])))
    if name in (*_REDUCTIONS, "argmax", "argmin"):
        return _reduction(name, shapes, equation.params)
    return _RULES[name](shapes, equation.params) if name in _RULES else Ties()


def resized(equation: Any, operand: Shape, result: Shape) -> Any:
    """The equation, for a first operand and a result whose tied axes have other lengths."""
    name, given = equation.primitive.name, dict(equation.params)
    if name in ("broadcast_in_dim", "reshape"):
        given["new_sizes" if name == "reshape" else "shape"] = result
    elif name in ("slice", "dynamic_slice", "gather"):
        key = "limit_indices" if name == "slice" else "slice_sizes"
        sizes = zip(given[key], equation.invars[0].aval.shape, operand, strict=True)
        given[key] = tuple(new if size == old else size for size, old, new in sizes)
    return equation.replace(params=given)
