"""The one loop of every solve: counts, the step limit, history and progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import while_loop
from arcjax._src.methods.base import Algorithm, Goal, Report, Solution, Work
from arcjax._src.status import RUNNING, Status

HISTORY_BYTES = 2**27

Observer = Callable[[dict[str, Any], Array], Array]


class Outcome(NamedTuple):
    solution: Solution
    work: Work
    history: Report | None


class _Carry(NamedTuple):
    state: Any
    work: Work
    going: Array
    stopped: Any
    history: Report | None


def _blank_history(report: Report, rows: int) -> Report:
    def column(entry: Any) -> Array:
        return jnp.full((rows, *jnp.shape(entry)), jnp.nan, report.x.dtype)

    fits = rows * report.x.size * report.x.dtype.itemsize <= HISTORY_BYTES
    blank = jax.tree.map(column, report if fits else report._replace(x=None))
    return blank._replace(accepted=jnp.zeros(rows, bool), phase=jnp.zeros(rows, jnp.int32))


def _record(history: Report, report: Report, row: Array) -> Report:
    columns = (
        None if column is None else column.at[row].set(jnp.asarray(entry, column.dtype))
        for column, entry in zip(history, report, strict=True)
    )
    return Report(*columns)  # pyright: ignore[reportArgumentType]


def iterate(
    algorithm: Algorithm,
    x: Array,
    carried: dict[str, Array] | None,
    goal: Goal,
    max_steps: Array,
    valid: Array,
    rows: int = 0,
    observe: Observer | None = None,
) -> Outcome:
    """Step until the method ends the solve. Its first pass evaluates x, and is no step."""

    def advance(carry: _Carry) -> _Carry:
        state, spent = algorithm.step(carry.state, goal, max_steps - carry.work.steps)
        work = Work(*(total + more for total, more in zip(carry.work, spent, strict=True)))
        going = (state.status == RUNNING) & (work.steps < max_steps)
        history, stopped, report = carry.history, None, algorithm.report(state)
        if history is not None:
            history = _record(history, report, work.steps)
        if observe is not None:
            shown = ("fun", "optimality", "violation", "sigma", "accepted")
            values = {name: getattr(report, name) for name in shown} | {
                "step": work.steps,
                "limit": max_steps,
                "active": carry.going,
                "first": carry.work.evaluations == 0,
                "stepped": spent.steps,
                "last": ~going,
            }
            stopped = observe(values, report.x)
            going &= ~stopped
        return _Carry(state, work, going, stopped, history)

    state, none = algorithm.init(x, carried), jnp.int32(0)
    history = _blank_history(algorithm.report(state), rows) if rows else None
    start = _Carry(
        state, Work(none, none, none), valid, None if observe is None else False, history
    )
    end = while_loop(lambda carry: carry.going, advance, start)

    solution = algorithm.finish(end.state, goal)
    cut_short = (
        Status.MAX_STEPS
        if observe is None
        else jnp.where(end.stopped, Status.STOPPED, Status.MAX_STEPS)
    )
    status = jnp.where(solution.status == RUNNING, cut_short, solution.status)
    solution = solution._replace(
        status=jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        fun=jnp.where(valid, solution.fun, jnp.nan),
        optimality=jnp.where(valid, solution.optimality, jnp.nan),
    )
    return Outcome(solution, end.work, end.history)
