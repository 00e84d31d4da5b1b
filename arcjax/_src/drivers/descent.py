"""A method's way down from each start of a problem, under either driver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from arcjax._src.backend.config import full_precision
from arcjax._src.backend.namespace import running, xp
from arcjax._src.core.algorithm import Method, Solution
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.drivers.batching import in_lanes
from arcjax._src.drivers.implicit import differentiable
from arcjax._src.drivers.loop import Loop, Observer, Outcome, Run
from arcjax._src.drivers.start import feasible_start
from arcjax._src.drivers.starts import compare
from arcjax._src.methods.choice import default_method


class Settings(NamedTuple):
    """All that a solve takes besides the problem. The solution has no derivative in these."""

    method: Method
    x: Array
    carried: dict[str, Array] | None
    goal: Goal
    max_steps: Array
    valid: Array
    observe: Observer | None = None
    starts: Array | None = None
    stop: Callable[..., Array] | None = None
    pause: Array | None = None  # the effort at which a compiled loop returns, though unfinished


def _loop(rows: int, problem: Problem, settings: Settings) -> Loop:
    goal = settings.goal
    algorithm = settings.method._fit(problem, settings.x, goal)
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
    return Loop(problem, algorithm, settings.max_steps, rows, settings.observe, settings.stop)


def _go_on(rows: int, problem: Problem, settings: Settings, run: Run, pause: Array) -> Run:
    """The host certifies where these passes end, so the certificate need not be compiled."""
    return run._replace(carry=_loop(rows, problem, settings).passes(run.carry, pause))


def _from_start(rows: int, problem: Problem, settings: Settings, x: Array) -> Outcome:
    x = xp.where(settings.valid, feasible_start(problem, x), x)
    loop = _loop(rows, problem, settings)
    run = loop.start(x, settings.carried, settings.valid)
    if running.host is None:
        run = loop.compiled(run, settings.pause)
    else:
        running.host.check(problem.oracle, x)
        run = running.host.complete(
            loop, run, _go_on, (rows, problem, settings._replace(carried=None))
        )
    return loop.finish(run, settings.valid)


def _from_all_starts(rows: int, problem: Problem, settings: Settings) -> Outcome:
    x = settings.x
    descend = functools.partial(_from_start, rows)
    with full_precision():
        if settings.starts is None:
            return descend(problem, settings, x)
        ends = in_lanes(descend, problem, x.size, settings._replace(starts=None), settings.starts)
        best, minima = compare(problem, x, ends.solution)
        return jax.tree.map(lambda lanes: lanes[best], ends)._replace(minima=minima)


def descend(rows: int, problem: Problem, settings: Settings) -> Outcome:
    """The best solution, with so many `rows` of history and a derivative in the problem."""
    solve = functools.partial(_from_all_starts, rows)
    if running.host is not None:
        return solve(problem, settings)
    return differentiable(solve, problem, settings)


def solution_from(problem: Problem, x: Array, max_steps: Array, valid: Array) -> Solution:
    """By the default method, with no derivative."""
    settings = Settings(default_method(problem), x, None, Goal(), max_steps, valid)
    return _from_start(0, problem, settings, x).solution
