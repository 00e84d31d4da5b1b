"""A key for functions that changes whenever a value that they read changes.

`jax.jit` knows a function by its identity, and so goes on using the old value of a global or
of an array that was changed in place. A bare solve must not report success on old data.
"""

import dis
import enum
import functools
import os
import sys
import sysconfig
import types
import zlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.core
import numpy as np

_PLAIN = (type(None), bool, int, str, bytes, enum.Enum, np.dtype, range)
_INSTALLED = tuple({sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")})


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The globals and the attributes that the code reads, nested functions included."""
    loads = [step for step in dis.get_instructions(code) if step.opname.startswith("LOAD_")]
    variables = {step.argval for step in loads if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    attributes = {step.argval for step in loads if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            variables.update(_names(inner)[0])
            attributes.update(_names(inner)[1])
    return tuple(sorted(variables)), tuple(sorted(attributes))


@functools.cache
def _is_library(module: str | None) -> bool:
    """Whether the module is installed code, whose state no user changes between solves."""
    root = (module or "").partition(".")[0]
    if root in ("arcjax", "jax", "jaxlib") or root in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(root), "__file__", None) or ""
    return root != "__main__" and path.startswith(_INSTALLED)


class Fingerprint:
    """`key` is hashable. The object keeps alive all that `key` knows by identity."""

    def __init__(self, value: Any) -> None:
        self.traced = False
        self._seen: dict[int, tuple[int, Any]] = {}
        self.key = self._of(value)

    def _all(self, values: Any) -> tuple[Hashable, ...]:
        return tuple([self._of(value) for value in values])

    def _of(self, value: Any) -> Hashable:
        kind = type(value)
        if isinstance(value, _PLAIN):
            return value if value is None else (kind, value)
        if isinstance(value, float | complex | np.generic):
            return kind, repr(value)
        if kind is tuple:
            return self._all(value)
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        return kind, self._contents(value)

    def _contents(self, value: Any) -> Hashable:
        if hasattr(type(value), "_arcjax_key"):
            return value._arcjax_key()
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, jax.Array | jax.core.Tracer):
            self.traced |= isinstance(value, jax.core.Tracer)
            return id(value)
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return value.shape, self._all(value.flat)
            data = np.asarray(value).ravel(order="K").view(np.uint8)
            mask = self._of(getattr(value, "mask", None))
            return value.shape, value.strides, value.dtype, zlib.crc32(data.data), mask
        if isinstance(value, list | tuple | set | frozenset):
            return self._all(value)
        if isinstance(value, dict):
            return self._all(value.items())
        if isinstance(value, functools.partial):
            return self._all((value.func, value.args, value.keywords))
        if isinstance(value, types.MethodType):
            return self._all((value.__func__, value.__self__))
        if isinstance(value, types.ModuleType):
            return id(value)
        if isinstance(value, type):
            own = [base for base in value.__mro__ if not _is_library(base.__module__)]
            members = [
                v for base in own for k, v in vars(base).items() if k[:2] != "__" or k == "__call__"
            ]
            return id(value), self._all(members)
        return self._instance(value)

    def _instance(self, value: Any) -> Hashable:
        module = type(value).__module__
        if hasattr(value, "to_numpy") and module.startswith("pandas"):
            return self._all((value.to_numpy(), list(getattr(value, "columns", ()))))
        if isinstance(value, types.SimpleNamespace) or module.startswith(("arcjax", "argparse")):
            return self._of(vars(value))
        if not _is_library(module):
            slots = [getattr(value, name, None) for name in getattr(value, "__slots__", ())]
            return id(value), self._all((type(value), getattr(value, "__dict__", None), slots))
        leaves = jax.tree.leaves(value)
        return id(value), None if len(leaves) == 1 and leaves[0] is value else self._all(leaves)

    def _function(self, function: types.FunctionType) -> Hashable:
        code, scope, read = function.__code__, function.__globals__, []
        for cell in function.__closure__ or ():
            try:
                read.append(cell.cell_contents)
            except ValueError:  # The variable is not bound yet.
                read.append(None)
        if not _is_library(scope.get("__name__")):
            variables, attributes = _names(code)
            read += [scope.get(name) for name in variables]
            for module in [v for v in read if isinstance(v, types.ModuleType)]:
                if not _is_library(module.__name__):
                    read += [vars(module).get(name) for name in attributes]
        return code, self._all((function.__defaults__, function.__kwdefaults__, *read))
