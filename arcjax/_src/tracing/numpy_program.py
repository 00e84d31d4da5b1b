"""A jaxpr as a list of NumPy's calls, which needs no compiler and so can run at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.tracing import jaxprs, primitives
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.numpy_rules import in_numpy

# NumPy's time beyond XLA's, in seconds: for each call, and for each entry that it writes where XLA
# would fuse the operation with the next.
CALL_SECONDS = 1.5e-6
ENTRY_SECONDS = 1e-9
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", **dict.fromkeys(primitives.RULES, "call_jaxpr")}
# These only make a view, or take as long in XLA.
_NO_SLOWER = primitives.REARRANGING | {"dot_general", "copy", "stop_gradient", "split", "unstack"}


class Unsupported(Exception):
    """NumPy cannot run some operation of the jaxpr."""


def to_numpy(array: Any, dtype: Any) -> Any:
    """A PRNG key has no form in NumPy, and stays as it is."""
    if jnp.issubdtype(dtype, jax.dtypes.extended):
        return array
    array = np.asarray(array, dtype)
    return array if array.ndim else array[()]


class NumpyProgram(Interpreter[int]):
    """While it is built, a value is the place of an array in the list of all of them."""

    def __init__(self, jaxpr: Any) -> None:
        if jaxpr.effects:
            raise Unsupported
        self.extra_seconds = 0.0  # for one run, beyond what XLA would take
        self._count = len(jaxprs.inputs(jaxpr)) - len(jaxprs.constants(jaxpr))
        self._arrays: list[Any] = [None] * self._count
        self._calls: list[tuple[Callable[..., Any], list[int], int | slice]] = []
        self._outputs = self.run(jaxpr, range(self._count))

    def __call__(self, *inputs: Any) -> list[Any]:
        arrays = [*inputs, *self._arrays[self._count :]]
        for function, operands, results in self._calls:
            arrays[results] = function(*[arrays[place] for place in operands])
        return [arrays[place] for place in self._outputs]

    def equations(self, jaxpr: Any) -> list[Any]:
        return jaxprs.needed(jaxpr)

    def constant(self, aval: Any, array: Any) -> int:
        self._arrays.append(to_numpy(array, aval.dtype))
        return len(self._arrays) - 1

    def apply(self, equation: Any, operands: list[int]) -> Sequence[int]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.run(equation.params[_CALLS[name]], operands)
        first = len(self._arrays)
        self._arrays += [None] * len(equation.outvars)
        results = slice(first, len(self._arrays)) if equation.primitive.multiple_results else first
        self._calls.append((self._function(equation), operands, results))
        return range(first, len(self._arrays))

    def _function(self, equation: Any) -> Callable[..., Any]:
        name = equation.primitive.name
        if name in ("cond", "scan") and (
            bodies := list(map(NumpyProgram, jaxprs.bodies(equation)))
        ):
            longest = CALL_SECONDS * len(equation.invars) + max(b.extra_seconds for b in bodies)
            self.extra_seconds += equation.params.get("length", 1) * longest
            if name == "scan":
                return functools.partial(_scan, equation, bodies[0])
            return lambda index, *arrays: bodies[min(max(index, 0), len(bodies) - 1)](*arrays)
        if (function := in_numpy(equation)) is None:
            raise Unsupported
        written = 0 if name in _NO_SLOWER else equation.outvars[0].aval.size
        slow = 1 + 3 * (name in primitives.SLOW)
        self.extra_seconds += CALL_SECONDS + ENTRY_SECONDS * slow * written
        return function


def _scan(equation: Any, body: NumpyProgram, *arrays: Any) -> list[Any]:
    places = jaxprs.scan_carry(equation)
    carry = list(arrays[places.start : places.stop])
    stacked = [np.empty(v.aval.shape, v.aval.dtype) for v in equation.outvars[len(carry) :]]
    trips = range(equation.params["length"])
    for trip in reversed(trips) if equation.params["reverse"] else trips:
        rows = [sequence[trip] for sequence in arrays[places.stop :]]
        outputs = body(*arrays[: places.start], *carry, *rows)
        carry = outputs[: len(carry)]
        for whole, row in zip(stacked, outputs[len(carry) :], strict=True):
            whole[trip] = row
    return carry + stacked
