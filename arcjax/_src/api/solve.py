"""From a checked call to its `Result`: what every entry point shares."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.api.call import Call
from arcjax._src.api.diagnosis import cause_of_nan
from arcjax._src.api.flatten import Flattened
from arcjax._src.api.staged_call import staged, varying_as_solved
from arcjax._src.api.target import cpu_options, suits_the_cpu
from arcjax._src.backend import checks, meshes
from arcjax._src.backend.config import full_precision, is_outermost
from arcjax._src.core.algorithm import Method, Solution
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.result import History, Multipliers, Result, Stats
from arcjax._src.core.status import Status
from arcjax._src.drivers import loop
from arcjax._src.drivers.batching import in_lanes
from arcjax._src.drivers.compiled import Target, call_compiled
from arcjax._src.drivers.implicit import differentiable
from arcjax._src.drivers.monitor import Link
from arcjax._src.drivers.placement import Placement
from arcjax._src.drivers.start import feasible_start
from arcjax._src.drivers.starts import compare
from arcjax._src.methods.choice import default_method
from arcjax._src.tracing.keys import TracerInKey
from arcjax._src.tracing.variables import Layout, first_other_name, is_floating, variable_names


class _Observer(NamedTuple):
    link: Link
    start: Any  # for its structure, and its leaves that are no variables

    def __call__(self, values: dict[str, Any], x: Array) -> Array:
        shown = Layout(self.start).unflatten(x) if self.link.shows_x else None
        return self.link.observe(values, shown)


class _Settings(NamedTuple):
    """All that a solve takes besides the problem. The solution has no derivative in these."""

    method: Method
    x: Array
    carried: dict[str, Array] | None
    goal: Goal
    max_steps: Array
    valid: Array
    observe: _Observer | None
    starts: Array | None = None
    stop: Callable[..., Array] | None = None


def _descend(rows: int, problem: Problem, settings: _Settings, x: Array) -> loop.Outcome:
    method, _, carried, goal, max_steps, valid, observe, _, stop = settings
    x = jnp.where(valid, feasible_start(problem, x), x)
    algorithm = method._fit(problem, x, goal)
    for name in ("target", "min_decrease"):
        if getattr(goal, name) is not None and not algorithm.stops_early:
            raise ValueError(
                f"`{name}` needs steps that each lower the objective, as those of ARC() do with no "
                "`eq` or `ineq`; leave it out, and stop the solve by `stop`."
            )
    if goal.order > 1 and not algorithm.tests_higher_orders:
        raise ValueError(
            f"`{goal.highest_tolerance}` needs ARC() or ARp(), and no constraints; leave it out."
        )
    return loop.iterate(problem, algorithm, x, carried, max_steps, valid, rows, observe, stop)


def _iterate(rows: int, problem: Problem, settings: _Settings) -> loop.Outcome:
    x, descend = settings.x, functools.partial(_descend, rows)
    with full_precision():
        if settings.starts is None:
            return descend(problem, settings, x)
        ends = in_lanes(descend, problem, x.size, settings._replace(starts=None), settings.starts)
        best, minima = compare(problem, x, ends.solution)
        return jax.tree.map(lambda lanes: lanes[best], ends)._replace(minima=minima)


def solution_from(problem: Problem, x: Array, max_steps: Array, valid: Array) -> Solution:
    """By the default method, with no derivative."""
    settings = _Settings(default_method(problem), x, None, Goal(), max_steps, valid, None)
    return _descend(0, problem, settings, x).solution


def _resumed(resume: Result, start: Any, variables: Layout, name: str) -> Array:
    if resume._method != name:
        raise ValueError(
            f"`resume` comes from the method {resume._method}, and this solve uses {name}; pass "
            "that method, or start afresh from result.x."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(resume.x) if is_floating(leaf)]
    if shapes != variables.shapes:
        raise ValueError(
            f"`resume` holds variables of shapes {shapes}, and the start has {variables.shapes}; "
            "pass a result of the same problem."
        )
    if other := first_other_name(start, variable_names(resume.x)):
        raise ValueError(
            f"`resume` holds the variable {other[1]!r} where the start has {other[0]!r}; pass a "
            "result of the same problem."
        )
    return variables.flatten(resume.x)


def solve_flat(flat: Flattened) -> tuple[Result, loop.Outcome]:
    call, problem, variables = flat.call, flat.problem, flat.variables
    method = flat.method or default_method(problem)
    x, carried = flat.x, None
    if call.resume is not None:
        x = _resumed(call.resume, call.start, variables, method._name)
        carried = {name: jnp.asarray(v, x.dtype) for name, v in call.resume._carried.items()}
    goal = Goal(*(None if value is None else jnp.asarray(value, x.dtype) for value in call.goal))
    max_steps = jnp.asarray(call.max_steps, jnp.int32)
    observe = None if call.monitor is None else _Observer(call.monitor, call.start)
    settings = _Settings(method, x, carried, goal, max_steps, flat.valid, observe, call.starts)
    settings = settings._replace(stop=flat.stop_rule())
    outcome = differentiable(functools.partial(_iterate, call.history), problem, settings)
    return _result(flat, outcome, method._name), outcome


def _without_nan(array: Array) -> Array:
    return jnp.where(jnp.isnan(array), jnp.inf, array) if is_floating(array) else array


def _result(flat: Flattened, outcome: loop.Outcome, method: str) -> Result:
    call, variables, (solution, work, rows, _) = flat.call, flat.variables, outcome
    if call.avoids_nan:
        rows = jax.tree.map(_without_nan, rows)
    value = aux = None
    if call.has_aux or call.loss is not None:
        value, aux = flat.outputs_at(solution.x, solution.status)
    stats = Stats(*work)
    if call.resume is not None:
        stats = jax.tree.map(jnp.add, stats, call.resume.stats)

    def as_x(vector: Array | None) -> Any:
        return None if vector is None else variables.unflatten(vector, others=False)

    def history(rows: loop.Rows) -> History:
        return History(**rows | {"x": as_x(rows.get("x")), "stats": Stats(*rows["stats"].T)})  # pyright: ignore[reportArgumentType]

    return Result(
        x=variables.unflatten(solution.x),
        fun=solution.fun,
        aux=aux,
        residuals=None if call.loss is None else value,
        success=solution.status == Status.CONVERGED,
        status=solution.status,
        optimality=solution.optimality,
        violation=solution.violation,
        multipliers=Multipliers(
            flat.multipliers("eq", solution.eq),
            flat.multipliers("ineq", solution.ineq),
            as_x(solution.bounds),
        ),
        stats=stats,
        history=None if rows is None else history(rows),
        _carried=solution.carried,
        _method=method,
    )


def _solve(call: Call) -> Result:
    return solve_flat(Flattened(call))[0]


@jax.disable_jit(False)  # The functions are traced in any case, so nothing more could be seen.
def run(call: Call, function: Callable[..., Any] = _solve, *others: Any, data: Any = ()) -> Any:
    """`function(call, *others)`, compiled and watched; by default, the solve itself.

    `data` are the arguments that `call.function` takes between the variables and `args`.
    """
    if meshes.in_shard_map():
        call = varying_as_solved(call, data, others)
    try:
        program, keep = staged(call, *data), True
    except TracerInKey:  # A derivative rule or a part closes over a tracer.
        program, keep = call, False

    def target(placement: Placement) -> Target:
        platform = "cpu" if placement.movable and suits_the_cpu(program) else placement.platform
        return Target(platform, cpu_options(call) if platform == "cpu" else {})

    def compiled(link: Link | None = None) -> Any:
        tree = program._replace(monitor=link), *others
        return call_compiled(function, tree, target, keep)

    def finished() -> Any:
        # JAX reads a NumPy array in place and after the call returns, when its owner may refill it.
        return jax.block_until_ready(compiled())

    # A solve may try a point outside the function's domain, and steps back from it.
    with jax.debug_nans(False) if call.avoids_nan else contextlib.nullcontext():
        output = finished() if call.monitor is None else call.monitor.wait_for(compiled, _status)
    if not is_outermost() or (status := _status(output)) is None or int(status) != Status.NONFINITE:
        return output
    result = _result_in(output)
    result = result._with(_cause=cause_of_nan(call, data, result.x))
    return output | {"result": result} if type(output) is dict else result


def _result_in(output: Any) -> Any:
    return output.get("result") if type(output) is dict else output


def _status(output: Any) -> Any:
    """That of a result, or of the one among a fit's fields. Other outputs have none."""
    return getattr(_result_in(output), "status", None)


def trimmed(result: Result, call: Call) -> Result:
    """The result without the history's unused rows, where their number is known."""
    if result.history is None or checks.is_traced(result.stats, result.history):
        return result
    used = int(result.stats.steps - (0 if call.resume is None else call.resume.stats.steps)) + 1
    history = jax.tree.map(
        lambda column: jax.device_put(jax.device_get(column)[:used]), result.history
    )
    return result._with(history=history)
