"""What is kept of a call for the next one like it, and which driver runs that."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from arcjax._src.backend import blas, checks, meshes
from arcjax._src.backend.config import is_outermost, known_platform, own_modes, setting
from arcjax._src.backend.namespace import in_jax, on_host
from arcjax._src.drivers.answers import Answer
from arcjax._src.drivers.host import Host, Record
from arcjax._src.drivers.placement import Placement, placement_of
from arcjax._src.tracing import keys
from arcjax._src.tracing.arguments import Answers, Shown, answer
from arcjax._src.tracing.numpy_program import to_numpy
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.staging import Staged

# Linux allows a process 65,530 memory maps, and a compiled solve takes hundreds.
MOST_PROGRAMS = 32
# The seconds that the host loses on any call, outside its steps.
CALL_SECONDS = 3e-3
# Calls that come again are likely to keep coming. So the whole call is compiled once the host has
# lost this share of what that takes.
REPEATED_SHARE = 0.5
# A compiled step takes about this share of the time that the host loses on it.
COMPILED_SHARE = 0.1
# Ctrl-C waits for a compiled call, which is therefore kept to about this many seconds.
LONGEST_COMPILED = 2.0
# An array of more bytes than this is copied once to where XLA can read it in place.
LARGE_ARRAY = 2**16

forced: contextvars.ContextVar[str | None] = contextvars.ContextVar("forced", default=None)


@contextlib.contextmanager
def driver(name: Literal["host", "compiled"] | None) -> Iterator[None]:
    """Within this context, run each bare call on the CPU by the driver with this name.

    Args:
        name: `"host"` steps in Python, where a debugger can follow, and compiles no solve.
            `"compiled"` compiles the whole solve at its first call. `None` is the default, which
            starts on the host and compiles once that pays.

    Examples:
        >>> import arcjax
        >>> with arcjax.driver("compiled"):
        ...     result = arcjax.minimize(lambda x: (x - 2) ** 2, 0.0)
        >>> round(float(result.x), 4)
        2.0
    """
    checks.one_of("name", name, ("host", "compiled", None))
    token = forced.set(name)
    try:
        yield
    finally:
        forced.reset(token)


class Target(NamedTuple):
    """What a program is compiled for."""

    platform: str | None
    options: dict[str, Any]  # the compiler's, for a bare call
    suits_host: bool = False


class Job(NamedTuple):
    """A function that either driver can run, in two parts."""

    prepare: Callable[..., Any]  # traces the user's functions, which only JAX can do
    proceed: Callable[..., Any]  # takes what that gives before its other arguments
    returns_if_interrupted: bool = True

    def __call__(self, *tree: Any) -> Any:
        return self.proceed(self.prepare(*tree), *tree)


class Invocation:
    """`function(*tree)`, as a key and a list of arrays."""

    def __init__(self, function: Callable[..., Any], tree: Any) -> None:
        self.function = function
        self._packed = Packed.with_floats(tree)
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

    def tree(self, arrays: list[Any]) -> Any:
        """With these in place of its arrays."""
        remaining = iter(arrays)
        structure, others = self._packed.rest
        take = lambda arrays: [next(remaining) for _ in arrays]
        own = take(self._packed.arrays)
        others = tuple(o.restore(take(o.arrays)) if type(o) is Staged else o for o in others)
        return Packed(own, (structure, others)).unpack()


# JAX traces a program only while it is being called, so the program need keep no user's data.
_calling: contextvars.ContextVar[Invocation] = contextvars.ContextVar("calling")


class Program:
    def __init__(self, call: Invocation, target: Target) -> None:
        answers: Answers = {}

        def run(tracers: list[Any]) -> Packed:
            call = _calling.get()
            shown = Shown(call.arrays, call.closed_over, answers)
            with shown, shown.behind(tracers), known_platform(target.platform), own_modes():
                return Packed.of(call.function(*call.tree(tracers)))

        def arcjax_solve(tracers: list[Any]) -> Packed:
            return meshes.automatically(run, tracers)

        moved = target.platform != call.placement.platform
        self.target = target
        self._key = call.key
        self._answers = answers
        self._device = jax.local_devices(backend=target.platform)[0] if moved else None
        # Only an outermost `jit` takes compiler options. Both share one trace of the function.
        self._jitted = jax.jit(arcjax_solve), jax.jit(arcjax_solve, compiler_options=target.options)
        self._record = Record()
        self._prepared: dict[Hashable, Answer] = {}
        self._lost = 0.0  # by the host, on the last call

    def serves(self, call: Invocation) -> bool:
        return self._key == call.key and all(
            answer(question, call.arrays[place]) == said
            for (place, question), said in list(self._answers.items())
        )

    def _placed(self) -> Any:
        """The results stay uncommitted, and so can meet arrays on any device."""
        return (
            contextlib.nullcontext() if self._device is None else jax.default_device(self._device)
        )

    @property
    def effort_if_compiled(self) -> int | None:
        """The most effort for a compiled call, or `None` while compiling would not pay."""
        record = self._record
        seconds = record.seconds + COMPILED_SHARE * self._lost
        if record.lost < REPEATED_SHARE * record.price or 4 * seconds > LONGEST_COMPILED:
            return None
        return min(int(record.effort * LONGEST_COMPILED / seconds), 2**31 - 1)

    def compiled(self, call: Invocation) -> Any:
        token = _calling.set(call)
        try:
            with self._placed(), in_jax():
                return self._jitted[is_outermost()](call.arrays).unpack()
        finally:
            _calling.reset(token)

    def on_host(self, call: Invocation, size: int, dtype: Any) -> Any:
        job = call.function
        assert isinstance(job, Job)
        record = self._record
        lost = record.lost
        host = Host(record, size, dtype, stays=forced.get() == "host")
        host.returns_if_interrupted = job.returns_if_interrupted
        host.lose(CALL_SECONDS)
        types = tuple(map(jax.typeof, call.arrays))
        shown = Shown(call.arrays, call.closed_over, self._answers)

        def prepare(*tracers: Any) -> Any:
            with shown.behind(tracers):
                return job.prepare(*call.tree(list(tracers)))

        with self._placed(), shown, known_platform("cpu"), own_modes():
            arrays = list(map(_for_host, call.arrays, types))
            key = types, setting("jax_enable_x64")
            if key not in self._prepared:
                self._prepared[key] = Answer(prepare, types, once=True)
            with on_host(host, dtype), blas.threads_for(size):
                prepared = self._prepared[key](arrays)
                host.hold(prepared)
                output = job.proceed(prepared, *call.tree(arrays))
            self._lost = record.lost - lost
            return to_device(output)


def to_device(tree: Any) -> Any:
    packed = Packed.of(tree)
    # A result may be a view of an array that its owner goes on to refill.
    copies = [np.array(a) if isinstance(a, np.ndarray) else a for a in packed.arrays]
    return Packed(jax.device_put(copies), packed.rest).unpack()


def _for_host(array: Any, kind: Any) -> Any:
    if isinstance(array, np.ndarray) and array.nbytes > LARGE_ARRAY:
        array = jax.device_put(array)
    return to_numpy(array, kind.dtype)


_programs: list[Program] = []  # the last one used comes first
_lock = threading.Lock()


@contextlib.contextmanager
def program_for(
    call: Invocation, target: Callable[[Placement], Target], keep: bool
) -> Iterator[Program]:
    """The one that serves the call, which is kept if it runs. Only a new one asks for `target`."""
    program = next((known for known in tuple(_programs) if known.serves(call)), None)
    program = program or Program(call, target(call.placement))
    yield program
    if keep:
        with _lock:
            others = [known for known in _programs if known is not program]
            _programs[:] = program, *others[: MOST_PROGRAMS - 1]
