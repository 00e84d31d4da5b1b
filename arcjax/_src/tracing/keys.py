"""Hashable stand-ins for values, equal only where the values can serve for each other."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import numpy as np

from arcjax._src.tracing.variables import is_random_key

# Functions may refer to each other in a cycle. Beyond this depth, two count as different.
DEEPEST_CLOSURE = 8


class TracerInKey(Exception):
    """A value that would have to be in a key is a tracer."""


class Key:
    """A large tuple that is hashed once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return type(other) is Key and self._hash == other._hash and self._parts == other._parts


def digest(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer):
        raise TracerInKey
    if is_random_key(array):
        array = jax.random.key_data(array)
    array = np.asarray(array)
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.blake2b(data).digest() if array.ndim else data


class _Equal:
    """Any object, by its own `==`, whether or not it has a hash."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: Any) -> bool:
        if type(other) is not _Equal or type(other.value) is not type(self.value):
            return False
        try:
            return other.value is self.value or bool(other.value == self.value)
        except (TypeError, ValueError):  # as from a dataclass of arrays
            return False


def of_object(value: Any) -> Hashable:
    kind = type(value)
    if value is None or kind is str:
        return value
    return (kind, repr(value)) if kind in (bool, int, float, complex) else _Equal(value)


def contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable is not bound yet.
        return None


def _parts(value: Any) -> list[Any] | None:
    """All that says what an unchangeable object does."""
    items = lambda mapping: tuple((mapping or {}).items())
    if isinstance(value, types.FunctionType):
        cells = list(map(contents, value.__closure__ or ()))
        if str(value.__module__).startswith("jax."):  # Its wrappers only read their dicts.
            cells = [items(cell) if type(cell) is dict else cell for cell in cells]
        origin = id(value.__code__), id(value.__globals__)
        return [*origin, value.__defaults__, items(value.__kwdefaults__), *cells]
    if isinstance(value, functools.partial):
        return [value.func, value.args, items(value.keywords)]
    if getattr(getattr(type(value), "__dataclass_params__", None), "frozen", False):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return list(value) if isinstance(value, tuple) else None


def _alike(first: Any, second: Any, depth: int = DEEPEST_CLOSURE) -> bool:
    if first is second or type(first) is not type(second) or not depth:
        return first is second
    left, right = _parts(first), _parts(second)
    if left is None or right is None:  # A callback may write to a list, so an equal one is no use.
        return isinstance(first, Hashable) and of_object(first) == of_object(second)
    pairs = zip(left, right, strict=False)
    return len(left) == len(right) and all(_alike(a, b, depth - 1) for a, b in pairs)


class Function:
    """One that a program will call. A host callback is often a new lambda in each trace."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: Any) -> bool:
        return type(other) is Function and _alike(self.function, other.function)
