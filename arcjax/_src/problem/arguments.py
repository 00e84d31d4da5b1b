"""The values behind a compiled call's traced indices, for patterns to be read from."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np


class Argument:
    """Stands for a tracer, without keeping it alive."""

    def __init__(self, shape: tuple[int, ...], value: Any = None) -> None:
        self.shape, self.value, self.was_read = shape, value, False

    def reader(self) -> Callable[[], Any] | None:
        return None if self.value is None else self._read

    def _read(self) -> Any:
        self.was_read = True
        return np.asarray(self.value)


_shown: contextvars.ContextVar[dict[int, Argument] | None] = contextvars.ContextVar(
    "shown", default=None
)


@contextlib.contextmanager
def showing(tracers: Sequence[Any], values: Sequence[Any], read: set[int]) -> Iterator[None]:
    """Meanwhile the integers among `values` can be read. `read` gets the places that are."""
    shown = {
        place: Argument(value.shape, value)
        for place, value in enumerate(values)
        if not isinstance(value, jax.core.Tracer | float | complex)
        and jnp.issubdtype(value.dtype, np.integer)
    }
    token = _shown.set({id(tracers[place]): argument for place, argument in shown.items()})
    try:
        yield
    finally:
        _shown.reset(token)
        read.update(place for place, argument in shown.items() if argument.was_read)
        for argument in shown.values():
            argument.value = None  # A later trace, of a derivative say, may serve other values.


def without_tracer(constant: Any) -> Any:
    if not isinstance(constant, jax.core.Tracer):
        return constant
    return (_shown.get() or {}).get(id(constant)) or Argument(constant.shape)
