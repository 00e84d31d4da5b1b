"""One function of the user's, traced for this call."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import numpy as np

from arcjax._src.backend import meshes
from arcjax._src.backend.config import users_precision
from arcjax._src.backend.control import with_leaves
from arcjax._src.tracing import keys
from arcjax._src.tracing.outline import (
    Outline,
    RuleRefused,
    evaluate,
    key_with_values,
    outline,
    without_rules,
)
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.traced import make_jaxpr
from arcjax._src.tracing.variables import is_floating

# The functions whose scalars are remembered.
MOST_STRUCTURES = 256

# For each structure, the first value of each scalar, or `None` once it has had a second.
_scalars: collections.OrderedDict[keys.Key, list[Hashable]] = collections.OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """Takes a function's place in a call, until `restore(arrays)` gives it back in the program."""

    key: Hashable
    arrays: list[Any]
    closed_over: int  # how many of the first arrays the function did not get as arguments
    restore: Callable[[list[Any]], Callable[..., Any]]
    jaxpr: Any
    output: Any = None  # its shapes


def _is_host_scalar(value: Any) -> bool:
    return not isinstance(value, jax.Array | jax.core.Tracer) and np.shape(value) == ()


def _folded(found: Outline) -> tuple[Hashable, ...]:
    """For each value, its digest if the program holds it, or `None` if it is passed as data.

    XLA simplifies around a known scalar, such as an exponent, so one stays until it has changed.
    """
    now = [keys.digest(value) if _is_host_scalar(value) else None for value in found.values]
    with _lock:
        first = _scalars.pop(found.key, now)
        _scalars[found.key] = kept = [
            a if a == b else None for a, b in zip(first, now, strict=True)
        ]
        if len(_scalars) > MOST_STRUCTURES:
            _scalars.popitem(last=False)
    return tuple(kept)


def _of_rest(packed: Packed) -> Hashable:
    return packed.rest[0], tuple(map(keys.of_object, packed.rest[1]))


def _traced(name: str, own: Packed, *inputs: Any) -> tuple[Any, Packed]:
    given = Packed.with_floats(inputs)

    def on_arrays(*arrays: Any) -> Packed:
        function = Packed(list(arrays[: len(own.arrays)]), own.rest).unpack()
        return Packed.of(function(*Packed(list(arrays[len(own.arrays) :]), given.rest).unpack()))

    return make_jaxpr(name, on_arrays, *own.arrays, *given.arrays)


def _of_derivative(run: Callable[..., Any], arrays: list[Any], variables: range) -> Hashable:
    """What a function's rules do, from its whole derivative. This takes longer than each alone."""

    def derivative(reverse: bool, *arrays: Any) -> Any:
        moving = [i for i in variables if is_floating(arrays[i])]
        at = [arrays[i] for i in moving]

        def call(parts: list[Any]) -> list[Any]:
            return list(filter(is_floating, run(with_leaves(list(arrays), moving, parts))))

        if not reverse:
            return jax.jvp(call, [at], [at])
        outputs, pullback = jax.vjp(call, at)
        return pullback(outputs)

    for reverse in (True, False):
        try:
            closed = jax.make_jaxpr(functools.partial(derivative, reverse))(*arrays)
        except jax.errors.UnexpectedTracerError as error:
            raise keys.TracerInKey from error
        except Exception:  # The function lacks this mode.
            continue
        return key_with_values(closed)
    return None


def stage(name: str, function: Any, *inputs: Any) -> Staged:
    """The function, for inputs of these types. Once restored, it reads only its inputs' arrays."""
    own = Packed.with_floats(function)
    closed, output = _traced(name, own, *inputs)
    try:
        with users_precision():  # This traces the derivative rules, and JAX keeps those traces.
            found, refused = outline(closed), False
    except RuleRefused:
        found, refused = without_rules(closed), True
    folded = _folded(found)
    data = [value for value, held in zip(found.values, folded, strict=True) if held is None]

    context = jax.sharding.get_abstract_mesh()

    def run(arrays: list[Any]) -> list[Any]:
        remaining = iter(arrays)
        values = [next(remaining) if held is None else None for held in folded]
        return evaluate(closed, values, *remaining)

    def restore(arrays: list[Any]) -> Callable[..., Any]:
        def restored(*given: Any) -> Any:
            inputs = [*arrays, *Packed.with_floats(given).arrays]
            outputs = meshes.explicitly(context, [*data, *closed.in_avals], run, inputs)
            return Packed(outputs, output.rest).unpack()

        return restored

    key = found.key, folded, _of_rest(output)
    if refused:
        first = len(data) + len(own.arrays)
        variables = range(first, first + len(Packed.of(inputs[0]).arrays))
        key += (_of_derivative(run, [*data, *closed.in_avals], variables),)
    return Staged(key, data + own.arrays, len(data), restore, closed, output)


def probe(name: str, part: Any, use: Callable[[Any, Any], Any], like: Any) -> Staged:
    """A part of a method, which only the solve can trace. `use(part, like)` shows what it does.

    What it closes over stays in the program, and so is part of the key.
    """
    own = Packed.of(part)
    closed, _ = make_jaxpr(name, lambda given, x: use(given.unpack(), x), own, like)
    restore = lambda arrays: Packed(arrays, own.rest).unpack()
    return Staged(key_with_values(closed), own.arrays, 0, restore, closed)
