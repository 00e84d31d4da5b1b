"""What a solve tells the host as it runs: a progress bar, and the user's callback."""

import contextlib
import dataclasses
import itertools
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from arcjax._src.backend.config import is_outermost
from arcjax._src.backend.namespace import in_jax, running
from arcjax._src.tracing.keys import Function
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.variables import is_random_key

REDRAW_SECONDS, BAR_WIDTH = 0.1, 20

_interrupted = threading.Event()
# A compiled program finds its monitor here by a number, which it gets as data.
_waiting: dict[int, "Monitor"] = {}
_numbers = itertools.count()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Iterate:
    """What `callback` and `stop` receive after each step. Either returns true to end the solve.

    `callback` gets Python numbers, and `stop` traced arrays.

    Attributes:
        step: The number of steps so far.
        x: The current point, shaped as `x0`.
        fun: The objective there.
        optimality: The method's criticality measure.
        violation: The constraints' violation.
        sigma: The regularization weight for the next step.
        accepted: Whether this step was taken.
    """

    step: int
    x: Any
    fun: float
    optimality: float
    violation: float
    sigma: float
    accepted: bool

    @staticmethod
    def _like(x: Any, scalar: Callable[[Any], Any], dtype: Any) -> "Iterate":
        """With `scalar(its dtype)` for each number."""
        real = scalar(dtype)
        return Iterate(scalar(np.int32), x, real, real, real, real, scalar(np.bool_))


class Link(NamedTuple):
    """A compiled program's way to its monitor."""

    number: Any
    shows_x: bool
    lasting: "Monitor | None"  # for a program that runs after its call has returned

    def observe(self, values: dict[str, Any], x: Any) -> Any:
        """Report one pass of the loop, and learn whether to stop."""
        lasting, shown = self.lasting, Packed.of(x)
        rest = shown.rest
        generators = [jax.random.key_impl(a) if is_random_key(a) else None for a in shown.arrays]

        def on_host(number: Any, values: dict[str, Any], arrays: list[Any]) -> np.ndarray:
            waiting = _waiting.get(int(number))
            monitor = waiting or lasting
            if monitor is None:  # The caller was interrupted, and has left.
                return np.asarray(True)
            try:
                numbers = {name: np.asarray(value).item() for name, value in values.items()}
                x = Packed(list(map(_copy, arrays, generators)), rest).unpack()
                return np.asarray(monitor._receive(numbers, x))
            except (StopIteration, KeyboardInterrupt):
                return np.asarray(True)
            except Exception as error:
                if waiting is None:
                    raise
                waiting._error = error
                return np.asarray(True)

        arrays = [jax.random.key_data(a) if is_random_key(a) else a for a in shown.arrays]
        if running.host is not None:
            with in_jax():
                return on_host(self.number, values, arrays)[()]
        answer, given = jax.ShapeDtypeStruct((), bool), (self.number, values, arrays)
        return jax.pure_callback(on_host, answer, *given, vmap_method="sequential")


def _copy(array: Any, generator: Any) -> Any:
    """A PRNG key reaches the host as bits."""
    copy: Any = np.array(array)
    return copy if generator is None else jax.random.wrap_key_data(copy, impl=generator)


class Monitor:
    def __init__(self, progress: bool, callback: Callable[[Iterate], Any] | None) -> None:
        self.progress, self.callback = progress, callback
        self._drawn = self._began = 0.0
        self._error: Exception | None = None

    def __eq__(self, other: Any) -> bool:
        same = isinstance(other, Monitor) and self.progress == other.progress
        return same and Function(self.callback) == Function(other.callback)

    def _receive(self, values: dict[str, Any], x: Any) -> bool:
        active, first, stepped, last, limit = (
            values.pop(name) for name in ("active", "first", "stepped", "last", "limit")
        )
        if not active:  # Under vmap, a lane that has ended is still carried along.
            return False
        iterate, stop = Iterate(x=x, **values), _interrupted.is_set()
        if self.callback is not None and stepped:
            answer = self.callback(iterate)
            stop |= getattr(answer, "dtype", type(answer)) == bool and bool(answer)  # noqa: E721
        if self.progress:
            self._draw(iterate, limit, first, last or stop)
        return stop

    def _draw(self, iterate: Iterate, limit: int, first: bool, last: bool) -> None:
        now = time.monotonic()
        self._began = now if first else self._began
        if not (first or last or now - self._drawn > REDRAW_SECONDS):
            return
        self._drawn = now
        filled = BAR_WIDTH if last else BAR_WIDTH * iterate.step // max(limit, 1)
        violation = f"  violation {iterate.violation:.1e}" if iterate.violation else ""
        line = (
            f"[{'#' * filled:.<{BAR_WIDTH}}] step {iterate.step}  f {iterate.fun:.6g}  "
            f"optimality {iterate.optimality:.1e}{violation}  {now - self._began:.1f} s"
        )
        print(f"\r{line:<78}", end="\n" if last else "", file=sys.stderr, flush=True)

    def watch(self, solve: Callable[[Link], Any]) -> Any:
        """Run a solve so that Ctrl-C ends it with a result, and a callback's error is raised."""
        number = next(_numbers) % 2**31
        link = Link(np.int32(number), self.callback is not None, None if is_outermost() else self)
        _waiting[number] = self
        try:
            with _catching_interrupts() if self.progress else contextlib.nullcontext():
                output = solve(link)
        finally:
            del _waiting[number]
        if self._error is not None:
            raise self._error
        return output


@contextlib.contextmanager
def _catching_interrupts() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*_: Any) -> None:
        if _interrupted.is_set():  # A second Ctrl-C does not wait.
            raise KeyboardInterrupt
        _interrupted.set()

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        _interrupted.clear()
