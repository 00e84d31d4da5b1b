"""A copy of a user's function that no later assignment can change.

A fit traces its model again for each prediction. By then a loop variable, a global, an attribute or
an array that the model reads may hold something else. So the fit keeps a copy of all that the
model's code can reach by name. Installed libraries are taken not to change.
"""

import abc
import copy
import dis
import functools
import sys
import sysconfig
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from arcjax._src.tracing import keys

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_JITTED = type(jax.jit(abs))
# The methods that code can call without naming them
_OPERATORS = ("__call__", "__getitem__")
_NUMBERS = (bool, int, float, complex, str, np.generic, type(None))

# The latest copy of each array, by the array's id. Fits that read one unchanged array share it.
_copies: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()


def _is_users(module: Any) -> bool:
    """Whether the module of this name is neither arcjax, nor installed, nor built into Python."""
    if str(module).partition(".")[0] in ("arcjax", *sys.stdlib_module_names):
        return False
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return not path.startswith(_LIBRARIES) and "-packages" not in path


class _Mentions(NamedTuple):
    """The names in a function's code, with its inner functions."""

    globals: frozenset[str]
    attributes: frozenset[str]


@functools.lru_cache(maxsize=1024)
def _mentions(code: types.CodeType) -> _Mentions:
    loads = (i for i in dis.get_instructions(code) if i.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    strings = (part for part in code.co_consts if type(part) is str)  # as in `getattr`
    inner = [_mentions(part) for part in code.co_consts if type(part) is types.CodeType]
    return _Mentions(
        frozenset(load.argval for load in loads).union(*(part.globals for part in inner)),
        frozenset(code.co_names).union(strings, *(part.attributes for part in inner)),
    )


def _shared_copy(array: np.ndarray) -> np.ndarray:
    known = _copies.get(id(array))
    alike = known is not None and (known.dtype, known.shape) == (array.dtype, array.shape)
    if known is None or not alike or known.tobytes() != array.tobytes():
        known = _copies[id(array)] = array.copy()
    return known


def _is_plain_class(kind: type) -> bool:
    """Whether it is a user's, and a subclass can stand for it."""
    if type(kind) not in (type, abc.ABCMeta) or not _is_users(kind.__module__):
        return False
    plain = kind.__new__ is object.__new__ and not getattr(kind, "__slots__", None)
    return plain and not jax.tree_util.is_tree_node(kind)


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return type(other) is _Identity and other.value is self.value


class _Copier:
    def __init__(self) -> None:
        self.key: list[Hashable] = []  # equal for two copies that behave alike
        self._done: dict[int, tuple[Any, Any]] = {}
        self._names: set[str] = set(_OPERATORS)
        # An object may hold far more than the model reads, so only attributes that some code
        # mentions are copied. Each entry has an original, its copy, and the names that are done.
        self._objects: list[tuple[Any, Any, set[str]]] = []

    def whole(self, value: Any) -> Any:
        result = self._copy(value)
        while pending := [entry for entry in self._objects if self._names - entry[2]]:
            for original, duplicate, done in pending:
                names = sorted(self._names - done)
                done.update(names)
                for name in names:
                    self._attribute(original, duplicate, name)
        return result

    def _copy(self, value: Any) -> Any:
        if isinstance(value, _NUMBERS):
            self.key.append(keys.of_object(value))
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # A container that holds itself ends here.
            self._done[id(value)] = value, self._new(value)
        return self._done[id(value)][1]

    def _new(self, value: Any) -> Any:
        kind: Any = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if kind is types.MethodType:
            return types.MethodType(self._copy(value.__func__), self._copy(value.__self__))
        if kind is _JITTED and _is_users(value.__module__):
            return eqx.filter_jit(self._copy(value.__wrapped__))
        if kind is functools.partial:
            return kind(*self._copy((value.func, *value.args)), **self._copy(value.keywords))
        if kind is property:
            return property(self._copy(value.fget), value.fset)
        if kind in (staticmethod, classmethod):
            return kind(self._copy(value.__func__))
        if isinstance(value, dict | list | tuple):
            return self._container(value)
        if isinstance(value, type) and _is_plain_class(value):
            self.key.append(value)
            return self._with_attributes(value, type(value)(value.__name__, (value,), {}))
        is_module = kind is types.ModuleType and _is_users(value.__name__)
        if is_module or kind is types.SimpleNamespace or _is_plain_class(kind):
            duplicate = kind.__new__(self._copy(kind))
            vars(duplicate).update(vars(value))
            return self._with_attributes(value, duplicate)
        if jax.tree_util.is_tree_node(kind) and _is_users(kind.__module__):
            self.key.append(jax.tree.structure(value))
            return jax.tree.map(self._copy, value)
        if type(value) is np.ndarray:
            value = _shared_copy(value)
        self.key.append(_Identity(value))
        # These are masked arrays, quantities, and the tables of pandas and xarray.
        mutable = kind not in (np.ndarray, np.memmap) and isinstance(value, np.ndarray)
        return (
            value.copy()
            if mutable or hasattr(kind, "to_pandas") or hasattr(kind, "iloc")
            else value
        )

    def _container(self, value: Any) -> Any:
        self.key.append((type(value), tuple(value) if isinstance(value, dict) else len(value)))
        if isinstance(value, tuple):
            items = list(map(self._copy, value))
            return tuple.__new__(type(value), items) if hasattr(value, "_fields") else tuple(items)
        duplicate = copy.copy(value)
        for place in list(value) if isinstance(value, dict) else range(len(value)):
            duplicate[place] = self._copy(value[place])
        return duplicate

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        code = function.__code__
        scope = function.__globals__
        users = _is_users(scope.get("__name__"))
        # A library's wrapper, such as that of `jax.vmap`, holds the user's function in its closure.
        if not (users or function.__closure__):
            self.key.append(function)
            return function
        self.key.append(code)
        mentioned = _mentions(code).globals & scope.keys() if users else ()
        if users:
            self._names |= _mentions(code).attributes
            reads_any = _mentions(code).globals & {"eval", "globals"}
            scope = dict(scope) if reads_any else {"__name__": scope.get("__name__")}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        duplicate = types.FunctionType(code, scope, function.__name__, None, cells)
        self._done[id(function)] = function, duplicate
        vars(duplicate).update(vars(function))
        duplicate.__defaults__ = self._copy(function.__defaults__)
        duplicate.__kwdefaults__ = self._copy(function.__kwdefaults__)
        for name in sorted(mentioned):
            scope[name] = self._copy(function.__globals__[name])
        for name, cell, own in zip(
            code.co_freevars, cells, function.__closure__ or (), strict=True
        ):
            value = keys.contents(own)
            # `super()` reads the cell `__class__`, and needs the class that defined the method.
            copied = (users or callable(value)) and name != "__class__"
            cell.cell_contents = self._copy(value) if copied else value
        return duplicate

    def _with_attributes(self, original: Any, duplicate: Any) -> Any:
        self._objects.append((original, duplicate, set()))
        return duplicate

    def _attribute(self, original: Any, duplicate: Any, name: str) -> None:
        if not isinstance(original, type):
            if name in vars(original):
                vars(duplicate)[name] = self._copy(vars(original)[name])
        elif not name.startswith("__") or name in _OPERATORS:
            owners = [base for base in original.__mro__ if name in vars(base)]
            if owners:
                setattr(duplicate, name, self._copy(vars(owners[0])[name]))


class Snapshot:
    """`value` as it is now. Two are equal if they behave alike, so like fits have one structure."""

    def __init__(self, value: Any) -> None:
        copier = _Copier()
        self.value = copier.whole(value)
        self._original = value
        self._key = keys.Key(*copier.key)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return type(other) is Snapshot and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        """`pickle` stores a function by its name, which only the original has."""
        return Snapshot, (self._original if Snapshot(self._original) == self else self.value,)
