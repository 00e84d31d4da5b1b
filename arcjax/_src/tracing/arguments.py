"""The values behind a compiled call's tracers, and a record of what was learned from them.

Patterns read indices and zeros, and guards look for infinities. A program then serves only those
values that give the same answers.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np

from arcjax._src.tracing.keys import digest

Question = Callable[[Any], Hashable]
Answers = dict[tuple[int, Question], Hashable]  # by the argument's place

contents: Question = digest


def zeros(array: Any) -> Hashable:
    return digest(np.packbits(np.asarray(array) != 0))


def is_known(array: Any) -> bool:
    return True


def has_infinity(array: Any) -> bool:
    """Arrays on a device are not looked at."""
    return isinstance(array, np.ndarray | np.floating | float) and bool(np.isinf(array).any())


def answer(question: Question, array: Any) -> Hashable:
    return None if isinstance(array, jax.core.Tracer) else question(array)


class Argument:
    """Stands for a tracer, without keeping it alive."""

    def __init__(
        self, shape: tuple[int, ...], value: Any = None, closed_over: bool = False
    ) -> None:
        self.shape, self.value, self.closed_over = shape, value, closed_over
        self.answers: dict[Question, Hashable] = {}

    def ask(self, question: Question) -> Hashable:
        """`None` if the value is not known."""
        if self.value is None:
            return None
        if question not in self.answers:
            self.answers[question] = answer(question, self.value)
        return self.answers[question]


_shown: contextvars.ContextVar[dict[int, Argument] | None] = contextvars.ContextVar(
    "shown", default=None
)


class Shown:
    """Within it, a call's integers and closed-over `values` can be asked about.

    What was asked is added to `answers` at its end.
    """

    def __init__(
        self, values: Sequence[Any], closed_over: Sequence[bool], answers: Answers
    ) -> None:
        self._values = values
        self._closed_over = closed_over
        self._answers = answers
        self._arguments: dict[int, Argument] = {}

    @contextlib.contextmanager
    def behind(self, tracers: Sequence[Any]) -> Iterator[None]:
        """Meanwhile these tracers stand for the values."""
        self._arguments = {
            place: Argument(np.shape(value), value, self._closed_over[place])
            for place, value in enumerate(self._values)
            if self._closed_over[place] or jnp.issubdtype(tracers[place].dtype, np.integer)
        }
        token = _shown.set({id(tracers[place]): own for place, own in self._arguments.items()})
        try:
            yield
        finally:
            _shown.reset(token)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        for place, argument in self._arguments.items():
            self._answers.update({(place, asked): said for asked, said in argument.answers.items()})
            argument.value = None  # A later trace, of a derivative say, may serve other values.


def without_tracer(constant: Any) -> Any:
    if not isinstance(constant, jax.core.Tracer):
        return constant
    return (_shown.get() or {}).get(id(constant)) or Argument(constant.shape)


def is_infinite(constant: Any) -> bool:
    """Whether a function's constant is known to have an infinite entry."""
    source = without_tracer(constant)
    if isinstance(source, Argument):
        return source.closed_over and bool(source.ask(has_infinity))
    return has_infinity(source)
