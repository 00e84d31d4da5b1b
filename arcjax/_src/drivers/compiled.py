"""Compile a call once, and reuse the program for as long as only its arrays change."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from arcjax._src.backend import meshes
from arcjax._src.backend.config import is_outermost, known_platform, own_modes
from arcjax._src.drivers.placement import Placement, placement_of
from arcjax._src.tracing import keys
from arcjax._src.tracing.arguments import Answers, answer, showing
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.staging import Staged

# Linux allows a process 65,530 memory maps, and a compiled solve takes hundreds.
MOST_PROGRAMS = 32


class Target(NamedTuple):
    """What a program is compiled for."""

    platform: str | None
    options: dict[str, Any]  # the compiler's, for a bare call


class _Invocation:
    """`function(*tree)`, as a key and a list of arrays."""

    def __init__(self, function: Callable[..., Any], tree: Any) -> None:
        self._function, self._packed = function, Packed.with_floats(tree)
        self.arrays = list(self._packed.arrays)
        self.closed_over = [False] * len(self.arrays)
        structure, others = self._packed.rest
        parts: list[Hashable] = []
        for other in others:
            if type(other) is Staged:
                self.arrays += other.arrays
                self.closed_over += [i < other.closed_over for i in range(len(other.arrays))]
            parts.append(other.key if type(other) is Staged else keys.of_object(other))
        if not is_outermost():
            # An eager `vmap` or `grad` runs later too, and cannot be waited for from within.
            self.arrays = [a.copy() if isinstance(a, np.ndarray) else a for a in self.arrays]
        self.placement = placement_of(self.arrays)
        self.key = keys.Key(function, structure, self.placement, *parts)

    def run(self, tracers: list[Any]) -> Packed:
        remaining, (structure, others) = iter(tracers), self._packed.rest
        take = lambda arrays: [next(remaining) for _ in arrays]
        own = take(self._packed.arrays)
        others = tuple(o.restore(take(o.arrays)) if type(o) is Staged else o for o in others)
        with own_modes():
            return Packed.of(self._function(*Packed(own, (structure, others)).unpack()))


# JAX traces a program only while it is being called, so the program need keep no user's data.
_calling: contextvars.ContextVar[_Invocation] = contextvars.ContextVar("calling")


class _Program:
    def __init__(self, key: keys.Key, target: Target, moved: bool) -> None:
        answers: Answers = {}

        def run(tracers: list[Any]) -> Packed:
            call = _calling.get()
            shown = showing(tracers, call.arrays, call.closed_over, answers)
            with shown, known_platform(target.platform):
                return call.run(tracers)

        def arcjax_solve(tracers: list[Any]) -> Packed:
            return meshes.automatically(run, tracers)

        self._key = key
        self._answers = answers
        self._device = jax.local_devices(backend=target.platform)[0] if moved else None
        # Only an outermost `jit` takes compiler options. Both share one trace of the function.
        self._jitted = jax.jit(arcjax_solve), jax.jit(arcjax_solve, compiler_options=target.options)

    def serves(self, call: _Invocation) -> bool:
        return self._key == call.key and all(
            answer(question, call.arrays[place]) == said
            for (place, question), said in list(self._answers.items())
        )

    def __call__(self, call: _Invocation) -> Any:
        token = _calling.set(call)
        device = self._device
        try:
            # The results stay uncommitted, and so can meet arrays on any device.
            with contextlib.nullcontext() if device is None else jax.default_device(device):
                return self._jitted[is_outermost()](call.arrays).unpack()
        finally:
            _calling.reset(token)


_programs: list[_Program] = []  # the last one used comes first
_lock = threading.Lock()


def call_compiled(
    function: Callable[..., Any], tree: Any, target: Callable[[Placement], Target], keep: bool
) -> Any:
    """`function(*tree)`, under a `jax.jit` that is found again by what else `tree` holds.

    `target` is asked only when a program is new.
    """
    call = _Invocation(function, tree)
    program = next((known for known in tuple(_programs) if known.serves(call)), None)
    if program is None:
        chosen = target(call.placement)
        program = _Program(call.key, chosen, moved=chosen.platform != call.placement.platform)
    output = program(call)
    if keep:
        with _lock:
            others = [known for known in _programs if known is not program]
            _programs[:] = program, *others[: MOST_PROGRAMS - 1]
    return output
