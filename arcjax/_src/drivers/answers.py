"""How the host driver answers a query: from one trace, by NumPy at first and by XLA once that pays.

XLA takes tens of milliseconds to compile the smallest function, which is longer than a small solve.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import numpy as np

from arcjax._src.backend.config import full_precision
from arcjax._src.backend.namespace import in_jax
from arcjax._src.drivers.default_precision import default_on_cpu
from arcjax._src.linalg.precision import Precision
from arcjax._src.tracing import costs, jaxprs
from arcjax._src.tracing.interpreter import Interpreter
from arcjax._src.tracing.numpy_program import NumpyProgram, Unsupported, to_numpy
from arcjax._src.tracing.numpy_rules import in_numpy
from arcjax._src.tracing.packing import Packed

# XLA's time to compile on two cores, in seconds: for any program, and for each of its operations.
COMPILE_SECONDS = 0.03
COMPILE_SECONDS_EACH = 6e-4
# Its time to start a compiled program, and for each unit of that program's `Cost`
DISPATCH_SECONDS = 3e-5
UNIT_SECONDS = 5e-10
# A query is taken to be asked at least this often, so a large one is compiled at once.
LEAST_RUNS = 8
# Even the shortest sleep would outlast a small solve, so a wait polls for this long first.
SPIN_SECONDS = 1e-3


class Answer:
    """`function(*arrays)`, for arrays of these types. It returns any pytree.

    A solve asks for it again and again, unless it is needed only `once`.
    """

    def __init__(
        self, function: Callable[..., Any], types: Sequence[Any], once: bool = False
    ) -> None:
        with in_jax():
            closed, output = jax.make_jaxpr(
                lambda *arrays: Packed.of(function(*arrays)), return_shape=True
            )(*types)
        self._jaxpr, constants = jaxprs.opened(closed)
        variables = self._jaxpr.invars[: len(constants)]
        self._constants = [
            to_numpy(c, v.aval.dtype) for c, v in zip(constants, variables, strict=True)
        ]
        self._rest = output.rest
        self._dtypes = [leaf.dtype for leaf in output.arrays]
        self.operations = sum(1 for _ in jaxprs.equations(self._jaxpr))
        # NumPy goes on until it has lost as much time as compiling takes.
        self._credit = COMPILE_SECONDS + COMPILE_SECONDS_EACH * self.operations
        self._agrees: bool | None = None
        runs = 1 if once else LEAST_RUNS
        self._numpy: NumpyProgram | None = None
        with contextlib.suppress(Unsupported):
            program = NumpyProgram(self._jaxpr)
            self._numpy = program if runs * program.extra_seconds < self._credit else None

    @property
    def extra_seconds(self) -> float:
        """What one run takes beyond the same work within a compiled solve."""
        return DISPATCH_SECONDS + (0 if self._numpy is None else self._numpy.extra_seconds)

    @functools.cached_property
    def compiled_seconds(self) -> float:
        return UNIT_SECONDS * costs.operations(self._jaxpr).total

    def _jitted(self, **options: Any) -> Callable[..., list[Any]]:
        run = default_on_cpu(functools.partial(jaxprs.evaluate, self._jaxpr))

        def arcjax_query(*arrays: Any) -> list[Any]:
            with in_jax():
                return run(*arrays)

        return jax.jit(arcjax_query, compiler_options=options)

    @functools.cached_property
    def _compiled(self) -> Callable[..., list[Any]]:
        return self._jitted()

    def __call__(
        self, arrays: Sequence[Any], compiled: bool = False, interruptible: bool = False
    ) -> Any:
        if (program := self._numpy) is not None and not compiled:
            outputs = program(*self._constants, *arrays)
            self._credit -= max(program.extra_seconds - DISPATCH_SECONDS, 0)
            self._numpy = program if self._credit > 0 else None
        else:
            # The trace has fixed its precisions, but `jit` would compile again for each default.
            with full_precision():
                outputs = self._compiled(*self._constants, *arrays)
            if interruptible:
                wait_for(outputs[0])
        return Packed(list(map(to_numpy, outputs, self._dtypes)), self._rest).unpack()

    def in_trace(self, *arguments: Any) -> Any:
        """Its output within another trace, for the arguments whose arrays it takes."""
        outputs = jaxprs.evaluate(self._jaxpr, *self._constants, *Packed.of(arguments).arrays)
        return Packed(outputs, self._rest).unpack()

    def agrees(self, arrays: Sequence[Any]) -> bool:
        """Whether NumPy gives XLA's outputs, but for rounding. The first such test is kept."""
        if self._agrees is None and (program := self._numpy) is not None:
            given = *self._constants, *arrays
            expected = self._by_xla_once(given)
            self._agrees = all(map(_is_close, program(*given), map(np.asarray, expected)))
        return self._agrees is not False

    def _by_xla_once(self, arrays: Sequence[Any]) -> list[Any]:
        """In one program, unless that would repeat a few operations many times."""
        distinct = {
            (equation.primitive, *equation.params.values(), *(v.aval for v in equation.invars))
            for equation in self._jaxpr.eqns
        }
        if COMPILE_SECONDS * len(distinct) > self._credit:
            return self._jitted(xla_backend_optimization_level=0)(*arrays)
        with in_jax():
            return _OneByOne().run(self._jaxpr, arrays)


class _OneByOne(Interpreter[Any]):
    """Each operation as a program of its own, which JAX compiles once for all that are like it."""

    def constant(self, aval: Any, array: Any) -> Any:
        return array

    def apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        # To cut the variables into a pytree's leaves, XLA would compile a kernel for each leaf.
        if equation.primitive.name == "split" and (split := in_numpy(equation)) is not None:
            return split(np.asarray(operands[0]))
        return jaxprs.results(equation, *operands)


def _is_close(found: Any, expected: np.ndarray) -> bool:
    """An entry that has cancelled is judged by the largest. A false alarm costs only time."""
    share = Precision.of(expected).coarse
    largest = np.max(np.abs(expected), initial=0, where=np.isfinite(expected))
    return np.allclose(found, expected, share, share**2 * largest, equal_nan=True)


def wait_for(array: Any) -> None:
    """Python hears Ctrl-C only while this thread is not blocked in XLA."""
    began = time.monotonic()
    while not isinstance(array, jax.core.Tracer) and not array.is_ready():
        waited = time.monotonic() - began
        if waited > SPIN_SECONDS:
            time.sleep(min(waited / 50, 0.002))
