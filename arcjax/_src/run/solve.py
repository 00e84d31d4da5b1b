"""From a checked call to its `Result`: what every entry point shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src import checks
from arcjax._src.methods.base import Method
from arcjax._src.methods.choice import default_method
from arcjax._src.parts.problem import Goal, Problem
from arcjax._src.problem.call import Call
from arcjax._src.problem.flatten import Flattened
from arcjax._src.problem.start import feasible_start
from arcjax._src.problem.variables import Layout, is_floating
from arcjax._src.result import History, Multipliers, Result, Stats
from arcjax._src.run import loop
from arcjax._src.run.compiled import call_compiled
from arcjax._src.run.implicit import differentiable
from arcjax._src.run.monitor import Monitor
from arcjax._src.run.native import bare_options
from arcjax._src.status import Status


class _Settings(NamedTuple):
    """All that a solve takes besides the problem. The solution has no derivative in these."""

    method: Method
    x: Array
    carried: dict[str, Array] | None
    goal: Goal
    max_steps: Array
    valid: Array


def _observer(monitor: Monitor, variables: Layout) -> loop.Observer:
    def observe(values: dict[str, Any], x: Array) -> Array:
        return monitor.observe(values, None if monitor.callback is None else variables.unflatten(x))

    return observe


def _iterate(
    rows: int, observe: loop.Observer | None, problem: Problem, settings: _Settings
) -> loop.Outcome:
    method, x, carried, goal, max_steps, valid = settings
    with jax.default_matmul_precision("highest"):
        x = jnp.where(valid, feasible_start(problem, x), x)
        return loop.iterate(
            problem, method._fit(problem, x, goal), x, carried, max_steps, valid, rows, observe
        )


def _resumed(resume: Result, variables: Layout, name: str) -> Array:
    if resume._method != name:
        raise ValueError(
            f"`resume` comes from the method {resume._method}, and this solve uses {name}; pass "
            "that method, or start afresh with x0=result.x."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(resume.x) if is_floating(leaf)]
    if shapes != variables.shapes:
        raise ValueError(
            f"`resume` holds variables of shapes {shapes}, and `x0` has {variables.shapes}; pass "
            "a result of the same problem."
        )
    return variables.flatten(resume.x)


def solve_flat(flat: Flattened) -> tuple[Result, loop.Outcome]:
    call, problem, variables = flat.call, flat.problem, flat.variables
    method = flat.method or default_method(problem)
    x, carried = flat.x, None
    if call.resume is not None:
        x = _resumed(call.resume, variables, method._name)
        carried = {name: jnp.asarray(v, x.dtype) for name, v in call.resume._carried.items()}
    goal = Goal(*(None if value is None else jnp.asarray(value, x.dtype) for value in call.goal))
    settings = _Settings(
        method, x, carried, goal, jnp.asarray(call.max_steps, jnp.int32), flat.valid
    )
    observe = None if call.monitor is None else _observer(call.monitor, variables)
    outcome = differentiable(functools.partial(_iterate, call.history, observe), problem, settings)
    return _result(flat, outcome, method._name), outcome


def _result(flat: Flattened, outcome: loop.Outcome, method: str) -> Result:
    call, variables, (solution, work, rows) = flat.call, flat.variables, outcome
    value = aux = None
    if call.has_aux or call.loss is not None:
        value, aux = flat.outputs_at(solution.x, solution.status)
    stats = Stats(work.steps, work.evaluations, work.evaluations, work.products)
    if call.resume is not None:
        stats = jax.tree.map(jnp.add, stats, call.resume.stats)

    def as_x(vector: Array | None) -> Any:
        return None if vector is None else variables.unflatten(vector, others=False)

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
        history=None if rows is None else History(**rows | {"x": as_x(rows.get("x"))}),
        _carried=solution.carried,
        _method=method,
    )


def _solve(call: Call) -> Result:
    return solve_flat(Flattened(call))[0]


def run(call: Call, function: Callable[[Any], Any] = _solve, tree: Any = None) -> Any:
    """`function(tree)`, compiled and watched; by default, the solve that `call` describes."""
    tree = call if tree is None else tree
    compiled = functools.partial(call_compiled, function, tree, lambda: bare_options(call))
    return compiled() if call.monitor is None else call.monitor.wait_for(compiled)


def trimmed(result: Result, call: Call) -> Result:
    """The result without the history's unused rows, where their number is known."""
    if result.history is None or checks.is_traced(result.stats, result.history):
        return result
    used = int(result.stats.steps - (0 if call.resume is None else call.resume.stats.steps)) + 1
    history = jax.tree.map(
        lambda column: jax.device_put(jax.device_get(column)[:used]), result.history
    )
    return dataclasses.replace(result, history=history)
