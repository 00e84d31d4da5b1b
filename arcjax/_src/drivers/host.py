"""The host driver: a solve's steps on NumPy's arrays, in a Python loop.

It starts at once, but each step takes about a millisecond longer than a compiled one. So it counts
the time that it has lost in that way, and moves to the compiled driver once that is as long as
compiling takes. The times are estimates from counts, so a script always makes the same choices.
"""

import dataclasses
import time
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend import checks
from arcjax._src.backend.config import setting
from arcjax._src.backend.control import same_types
from arcjax._src.core.oracle import Oracle
from arcjax._src.drivers.answers import UNIT_SECONDS, Answer
from arcjax._src.drivers.loop import Loop, Run
from arcjax._src.tracing.packing import Packed

# A loop's body is about as long as its carry is. These are the seconds that the host loses on one
# trip, for each array that is carried and for each variable in that.
TRIP_SECONDS = 2.5e-5
VARIABLE_SECONDS = 2e-9
# The seconds that a solve takes to compile, for each array of its state and for each operation in
# its queries.
COMPILE_SECONDS_PER_ARRAY = 0.04
COMPILE_SECONDS_PER_OPERATION = 2e-3
# A solve is taken to make at least this many trips of all its loops, so a large one is compiled at
# once.
LEAST_TRIPS = 60
# A compiled loop returns to Python about this often, in seconds. That changes none of its steps,
# but each return copies the state and allocates the workspace again.
PAUSE_SECONDS = 1.0
# Steps may grow dearer, so a stretch has at most this many times the effort of the last.
STRETCH_GROWTH = 8
# An interrupted call returns its result only if it has run for this many seconds. Otherwise Ctrl-C
# could never end a loop over many quick calls.
LEAST_INTERRUPTED = 0.5

_HOST_ARRAYS = (np.ndarray, np.generic, jax.Array)
# The answers that some record holds. A fit and its profiles ask the same, as do calls that differ
# only in their options.
_shared: weakref.WeakValueDictionary[Hashable, Answer] = weakref.WeakValueDictionary()


@dataclasses.dataclass
class Record:
    """What the host keeps from one call to the next like it."""

    answers: dict[Hashable, Answer] = dataclasses.field(default_factory=dict)
    lost: float = 0.0  # the seconds that all calls took beyond compiled ones
    price: float = np.inf  # the seconds that compiling the solve would take
    has_compiled_loop: bool = False
    trusts_numpy: bool | None = None  # until it has been checked
    stretch: int = 0  # the effort from one pause of that loop to the next
    # Of the last call: the seconds that it would have taken if compiled, and its effort
    seconds: float = 0.0
    effort: int = 0


class _LongPass(Exception):
    """The loops within one pass have used up the host's time."""


def _all_values(oracle: Oracle, x: Array) -> tuple[Array, Array]:
    return oracle.values(x), oracle.constraints(x)


class Host:
    """The host driver for one call in so many variables. If it `stays`, it compiles no loop."""

    def __init__(self, record: Record, size: int, dtype: Any, stays: bool) -> None:
        self.record = record
        self.returns_if_interrupted = True
        self._size = size
        self._trip_seconds = TRIP_SECONDS + VARIABLE_SECONDS * size
        self._single = dtype == np.float32
        self._stays = stays
        self._data: set[int] = set()
        self._lost = 0.0
        self._patience = np.inf  # the most that may be lost before a pass is given up
        self._began = time.monotonic()
        self._interrupted = False
        record.seconds = 0.0
        record.effort = 0

    def hold(self, prepared: Any) -> None:
        """These are the problem's own arrays, which keep their dtypes."""
        self._data = set(map(id, jax.tree.leaves(prepared)))

    def count_trip(self, carried: int) -> None:
        self.lose(carried * self._trip_seconds)
        if self._lost > self._patience:
            raise _LongPass

    def lose(self, seconds: float) -> None:
        self._lost += seconds
        self.record.lost += seconds

    def answer(self, question: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        found, arrays = self._found(question, arguments)
        self.lose(found.extra_seconds)
        self.record.seconds += found.compiled_seconds
        return found(arrays, compiled=self.record.trusts_numpy is False)

    def trace_of(self, question: Callable[..., Any], arguments: tuple[Any, ...]) -> Partial:
        return Partial(self._found(question, arguments)[0].in_trace)

    def check(self, oracle: Oracle, x: Array) -> None:
        """NumPy stands in for XLA only if it gives the functions XLA's own values at the start."""
        if self.record.trusts_numpy is None:
            found, arrays = self._found(_all_values, (oracle, x))
            self.record.trusts_numpy = found.agrees(arrays)

    def _found(self, question: Callable[..., Any], arguments: Any) -> tuple[Answer, list[Any]]:
        leaves, structure = jax.tree.flatten(arguments)
        arrays, kinds, others = [], [], []
        for leaf in leaves:
            if not isinstance(leaf, _HOST_ARRAYS):
                kinds.append(type(leaf))
                others.append(leaf)
                continue
            # NumPy's operators widen a product of an integer and a float32.
            if self._single and leaf.dtype == np.float64 and id(leaf) not in self._data:
                leaf = leaf.astype(np.float32)
            arrays.append(leaf)
            kinds.append((leaf.shape, leaf.dtype))
            others.append(None)
        rest = structure, tuple(others)
        key = question, rest, *kinds
        if (found := self.record.answers.get(key)) is None:
            shared = key, setting("jax_enable_x64")
            if (found := _shared.get(shared)) is None:
                unpacked = lambda *tracers: question(*Packed(list(tracers), rest).unpack())
                types = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
                found = _shared[shared] = Answer(unpacked, types)
            self.record.answers[key] = found
        return found, arrays

    def complete(
        self, loop: Loop, run: Run, question: Callable[..., Run], given: Sequence[Any]
    ) -> Run:
        """The run at its end. `question(*given, run, pause)` goes on up to that effort."""
        like = run.carry
        carried = len(jax.tree.leaves(like))
        began = False
        try:
            # After an interrupt, each further start is only evaluated.
            while run.carry.going and not (self._interrupted and began):
                if self._compiles(carried):
                    run = self._compiled(loop, run, question, given)
                else:
                    run = self._passed(loop, run, like, carried)
                began = True
        except KeyboardInterrupt:
            brief = time.monotonic() - self._began < LEAST_INTERRUPTED
            if not began or brief and loop.observe is None or not self.returns_if_interrupted:
                raise
            checks.warn("The solve was interrupted, and its result is the last point it reached.")
            self._interrupted = True
        self.record.effort += int(run.carry.effort)
        return run

    def _passed(self, loop: Loop, run: Run, like: Any, carried: int) -> Run:
        """The run after one pass; or as it was, if that pass had better be compiled."""
        self.count_trip(carried)
        if not (self._stays or self._interrupted):
            self._patience = self.record.price
        try:
            carry = same_types(loop.advance(run.carry), like)
        except _LongPass:
            return run
        finally:
            self._patience = np.inf
        return loop.reviewed(run, carry)

    def _compiles(self, carried: int) -> bool:
        record = self.record
        if not record.has_compiled_loop:
            operations = sum(answer.operations for answer in record.answers.values())
            record.price = COMPILE_SECONDS_PER_ARRAY * carried
            record.price += COMPILE_SECONDS_PER_OPERATION * operations
        expected = max(self._lost, LEAST_TRIPS * carried * self._trip_seconds)
        pays = record.has_compiled_loop or expected > record.price
        return pays and not self._stays and not self._interrupted

    def _compiled(
        self, loop: Loop, run: Run, question: Callable[..., Run], given: Sequence[Any]
    ) -> Run:
        """The run after one stretch of the compiled loop."""
        record = self.record
        effort = int(run.carry.effort)
        compiles = not record.has_compiled_loop
        if compiles:
            # The host's own effort so far has taken seconds. A solve that has made none is so
            # large that each count stands for about one evaluation and one pass over a vector.
            seconds_each = UNIT_SECONDS * (loop.problem.cost.total + self._size)
            record.stretch = effort or int(PAUSE_SECONDS / seconds_each)
        pause = np.int32(min(effort + max(record.stretch, 1), 2**31 - 1))
        found, arrays = self._found(question, (*given, run, pause))
        record.has_compiled_loop = True
        record.seconds = np.inf
        began = time.monotonic()
        run = found(arrays, compiled=True, interruptible=True)
        share = PAUSE_SECONDS / max(time.monotonic() - began, 1e-4)
        if not compiles:
            record.stretch = int((int(run.carry.effort) - effort) * min(share, STRETCH_GROWTH))
        return loop.reviewed(run, run.carry)
