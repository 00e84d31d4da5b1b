"""From a checked call to its output: what every entry point shares."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from arcjax._src.api.call import Call
from arcjax._src.api.diagnosis import cause_of_nan
from arcjax._src.api.solve import SOLVE
from arcjax._src.api.staged_call import staged, varying_as_solved
from arcjax._src.api.target import cpu_options, suits_the_cpu, suits_the_host
from arcjax._src.backend import checks, meshes
from arcjax._src.backend.config import is_outermost
from arcjax._src.core.result import Result
from arcjax._src.core.status import Status
from arcjax._src.drivers.answers import wait_for
from arcjax._src.drivers.monitor import Link
from arcjax._src.drivers.placement import Placement
from arcjax._src.drivers.programs import Invocation, Job, Program, Target, forced, program_for
from arcjax._src.tracing.keys import TracerInKey
from arcjax._src.tracing.variables import Layout

_NO_PAUSE = 2**31 - 1


@jax.disable_jit(False)  # The functions are traced in any case, so nothing more could be seen.
def run(call: Call, function: Callable[..., Any] = SOLVE, *others: Any, data: Any = ()) -> Any:
    """`function(call, *others)`, by one of the drivers; by default, the solve itself.

    `data` are the arguments that `call.function` takes between the variables and `args`.
    """
    if meshes.in_shard_map():
        call = varying_as_solved(call, data, others)
    try:
        traced, keep = staged(call, *data), True
    except TracerInKey:  # A derivative rule or a part closes over a tracer.
        traced, keep = call, False
    bare = is_outermost()
    # With many solves in one call, the output would not show that one of them had paused.
    if bare and call.starts is None:
        traced = traced._replace(pause=np.array(_NO_PAUSE, np.int32))

    def target(placement: Placement) -> Target:
        platform = "cpu" if placement.movable and suits_the_cpu(traced) else placement.platform
        if platform != "cpu":
            return Target(platform, {})
        return Target(platform, cpu_options(call), suits_the_host(traced))

    def driven(link: Link | None = None) -> Any:
        invocation = Invocation(function, (traced._replace(monitor=link), *others))
        with program_for(invocation, target, keep) as program:
            return _by_best_driver(program, invocation, traced, keep)

    # A solve may try a point outside the function's domain, and steps back from it.
    with jax.debug_nans(False) if call.avoids_nan else contextlib.nullcontext():
        output = driven() if call.monitor is None else call.monitor.watch(driven)
    if not bare or (status := _status(output)) is None or int(status) != Status.NONFINITE:
        return output
    result = _result_in(output)
    result = result._with(_cause=cause_of_nan(call, data, result.x))
    return output | {"result": result} if type(output) is dict else result


def _by_best_driver(program: Program, invocation: Invocation, call: Call, keyed: bool) -> Any:
    """A call that is not `keyed` holds a tracer in a rule, and so must be traced whole."""

    def compiled() -> Any:
        output = program.compiled(invocation)
        # JAX reads a NumPy array in place and after the call returns, when its owner may refill it.
        wait_for(next(leaf for leaf in jax.tree.leaves(output) if isinstance(leaf, jax.Array)))
        return output

    hosted = keyed and isinstance(invocation.function, Job) and invocation.placement.on_first_device
    hosted = hosted and program.target.platform == "cpu" and forced.get() != "compiled"
    if not hosted or not (program.target.suits_host or forced.get() == "host"):
        return compiled()
    effort = program.effort_if_compiled
    # A callback costs a compiled step as much as the host does.
    if effort is not None and call.monitor is None and forced.get() is None:
        if call.pause is not None:
            call.pause[()] = effort
        output = compiled()
        if call.pause is None or not _has_paused(_result_in(output), call):
            return output
    layout = Layout(call.start)
    return program.on_host(invocation, layout.size, layout.dtype)


def _has_paused(result: Result | None, call: Call) -> bool:
    """A user's `stop` gives the same status as a pause, so the effort tells them apart."""
    if result is None or int(result.status) != Status.STOPPED:
        return False
    effort = lambda solved: 0 if solved is None else sum(map(int, jax.tree.leaves(solved.stats)))
    return effort(result) - effort(call.resume) >= call.pause


def _steps(result: Result, call: Call) -> int:
    """Those of this call."""
    return int(result.stats.steps) - (0 if call.resume is None else int(call.resume.stats.steps))


def _result_in(output: Any) -> Any:
    """The output itself, or the result among a fit's fields. Other outputs have none."""
    result = output.get("result") if type(output) is dict else output
    return result if isinstance(result, Result) else None


def _status(output: Any) -> Any:
    return getattr(_result_in(output), "status", None)


def trimmed(result: Result, call: Call) -> Result:
    """The result without the history's unused rows, where their number is known."""
    if result.history is None or checks.is_traced(result.stats, result.history):
        return result
    used = _steps(result, call) + 1
    history = jax.tree.map(
        lambda column: jax.device_put(jax.device_get(column)[:used]), result.history
    )
    return result._with(history=history)
