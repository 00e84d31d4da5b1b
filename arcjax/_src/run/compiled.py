"""Compile a call once, and reuse the program for as long as only its arrays change."""

import collections
import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend import core

from arcjax._src.problem.arguments import showing
from arcjax._src.problem.variables import ARRAYS, is_module
from arcjax._src.run.fingerprint import Fingerprint

# Each program keeps alive whatever its functions close over.
MOST_PROGRAMS, MOST_PATTERNS = 32, 8

Options = dict[str, Any]

_HOST_ARRAYS = (np.ndarray, np.generic)
_programs: collections.OrderedDict[Any, tuple[Callable[..., Any], Any]] = collections.OrderedDict()
_lock, _calling = threading.Lock(), threading.local()


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, _HOST_ARRAYS):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, ARRAYS)


@jax.tree_util.register_pytree_node_class
class Packed:
    """Any pytree, with its arrays as the leaves and all else as structure."""

    def __init__(self, arrays: list[Any], rest: tuple[Any, tuple[Any, ...]]) -> None:
        self.arrays, self.rest = arrays, rest

    @classmethod
    def of(cls, tree: Any, dynamic: Callable[[Any], bool] = _is_array) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if dynamic(leaf) else leaf for leaf in leaves)
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return cls(arrays, (structure, others))

    def unpack(self) -> Any:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return structure.unflatten(next(arrays) if other is None else other for other in others)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.rest

    @classmethod
    def tree_unflatten(cls, rest: Any, arrays: Any) -> "Packed":
        return cls(list(arrays), rest)


class _Float:
    """Marks a Python number as data. Inside an Equinox module it stays a setting."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _as_data(leaf: Any) -> Any:
    if type(leaf) in (float, complex):
        return _Float(leaf)
    return np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf


def _is_outermost() -> bool:
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return current == core.get_opaque_trace_state()


def _digest(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer):
        return None
    return np.shape(array), hashlib.blake2b(np.asarray(array).tobytes()).digest()


class _Program:
    """A function of arrays, compiled once for each value of those that a pattern was read from."""

    def __init__(self, function: Callable[[list[Any]], Packed], options: Options) -> None:
        self._function, self._options = function, options
        self._read: set[int] = set()
        self._versions: dict[Any, tuple[Any, Any]] = {}

    def _version(self) -> tuple[Any, Any]:
        """Only an outermost `jit` takes compiler options. Both share one trace of the function."""
        function, read = self._function, self._read

        def arcjax_solve(tracers: list[Any]) -> Packed:
            with showing(tracers, _calling.arrays, read):
                return function(tracers)

        return jax.jit(arcjax_solve), jax.jit(arcjax_solve, compiler_options=self._options)

    def _key(self, arrays: list[Any]) -> Any:
        return tuple((place, _digest(arrays[place])) for place in sorted(self._read))

    def __call__(self, arrays: list[Any]) -> Packed:
        key = self._key(arrays)
        version = self._versions.get(key) or self._version()
        _calling.arrays = arrays
        try:
            output = version[_is_outermost()](arrays)
        finally:
            _calling.arrays = ()
        with _lock:
            self._versions[key if len(key) == len(self._read) else self._key(arrays)] = version
            if len(self._versions) > MOST_PATTERNS:
                del self._versions[next(iter(self._versions))]
        return output


def call_compiled(function: Callable[[Any], Any], tree: Any, options: Callable[[], Options]) -> Any:
    """`function(tree)`, under a `jax.jit` that is found again by what else `tree` holds.

    `options` gives the compiler's for a bare call, and is asked only when a program is new.
    """
    marked = jax.tree.map(_as_data, tree, is_leaf=is_module)
    packed = Packed.of(marked, lambda leaf: type(leaf) is _Float or _is_array(leaf))
    arrays = [leaf.value if type(leaf) is _Float else leaf for leaf in packed.arrays]
    rest = packed.rest

    fingerprint = Fingerprint(rest[1])
    key = function, rest[0], fingerprint.key
    with _lock:
        if (found := _programs.get(key)) is not None:
            _programs.move_to_end(key)
    if found is not None:
        return found[0](arrays).unpack()

    program = _Program(lambda arrays: Packed.of(function(Packed(arrays, rest).unpack())), options())
    output = program(arrays).unpack()
    fingerprint = Fingerprint(rest[1])  # Tracing may have changed it, by counting calls for one.
    if not fingerprint.traced:
        with _lock:
            _programs[function, rest[0], fingerprint.key] = program, fingerprint
            if len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
    return output
