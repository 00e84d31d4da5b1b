"""The arguments of a solve, checked as far as can be done before anything is traced."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from arcjax._src.api.bounds import as_box, flat_bounds, spread
from arcjax._src.api.losses import LOSSES, Loss
from arcjax._src.api.scipy_constraints import Constraint, parse_constraints
from arcjax._src.api.sets import Ball, Box, Projection, Simplex
from arcjax._src.backend import checks
from arcjax._src.backend.config import debugs_nans
from arcjax._src.core.algorithm import Method
from arcjax._src.core.problem import Goal
from arcjax._src.core.result import Result
from arcjax._src.data.arguments import plain_args, with_tables
from arcjax._src.drivers.monitor import Monitor
from arcjax._src.tracing.traced import trace_at
from arcjax._src.tracing.variables import Layout, as_variables

MAX_STEPS = 5000
# A history of this many steps reserves about 700 MB in float64.
MOST_RECORDED_STEPS = 10**7


class Call(NamedTuple):
    name: str  # what the entry point calls `function`
    function: Callable[..., Any]
    start: Any
    args: tuple[Any, ...]
    has_aux: bool
    loss: Loss | None  # `None` for an objective
    f_scale: Any
    bounds: tuple[Any, Any] | None
    within: Any
    eq: Callable[..., Any] | None
    ineq: Callable[..., Any] | None
    constraints: list[Constraint]
    method: Method | None
    goal: Goal
    max_steps: Any
    history: int  # rows to record
    monitor: Any  # a `Monitor`, and in the program a `Link` to it
    resume: Result | None
    avoids_nan: bool  # in the result of a sound solve, for the sake of `jax_debug_nans`
    outer: Any = None  # h, in which case `eq` is c and the objective is function + h(c)
    starts: Any = None  # flat rows to solve from, of which the first is `start`
    stop: Callable[..., Any] | None = None
    pause: Any = None  # the effort at which a compiled solve returns, though it is unfinished


def _arguments(args: Any, start: Any, functions: tuple[Any, ...], fitting: bool) -> tuple[Any, ...]:
    def trial(function: Callable[..., Any]) -> Callable[[Any], Any]:
        return lambda args: trace_at("fun", function, start, *plain_args(args, fitting))

    trials = (trial(function) for function in functions if function is not None)
    args = with_tables(args if isinstance(args, tuple) else (args,), fitting, *trials)
    return plain_args(args, fitting)


def _region(bounds: Any, within: Any, start: Any, pairs: bool) -> tuple[Any, Any]:
    boxes = [] if bounds is None else [as_box(bounds, start, pairs)]
    if isinstance(within, Box):
        boxes, within = [*boxes, within], None
    if isinstance(within, Ball):
        center = spread("center", within.center, start, Layout(start), 0.0)
        within = ("ball", center, within.radius)
    elif isinstance(within, Simplex):
        within = ("simplex", within.total)
    elif isinstance(within, Projection):
        within = ("projection", within.fn)
    elif within is not None:
        raise TypeError(
            f"`within` is a {type(within).__name__}; pass Box, Ball, Simplex or Projection(fn)."
        )
    return flat_bounds(start, *boxes) if boxes else None, within


def _check_method(method: Any) -> None:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"`method` is a class; pass {method.__name__}().")
    if not isinstance(method, Method | None):
        raise TypeError(f"`method` is {method!r}; pass one such as arcjax.ARC(), or leave it out.")


def _check_goal(goal: Goal) -> None:
    for label, value in goal.tolerances.items():
        checks.tolerance(label, value)
    if goal.order > 1 and goal.tol is None:
        raise ValueError(f"`{goal.highest_tolerance}` adds to the test of `tol`; pass that too.")
    if goal.target is not None:
        checks.finite("target", goal.target)
    if goal.min_decrease is not None:
        checks.at_least_zero("min_decrease", goal.min_decrease)
    if goal.patience is not None and not checks.is_traced(goal.patience):
        checks.whole_number("patience", np.asarray(goal.patience).item(), 1)
    if goal.patience is not None and goal.min_decrease is None:
        raise ValueError("`patience` counts the steps for `min_decrease`; pass that too.")


def describe(
    name: str,
    function: Callable[..., Any],
    x0: Any,
    args: Any,
    *,
    squares: bool = False,
    loss: Loss = "linear",
    f_scale: Any = 1.0,
    residual_tol: Any = None,
    method: Method | None = None,
    bounds: Any = None,
    within: Any = None,
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    constraints: Any = (),
    tol: Any = None,
    feasibility_tol: Any = None,
    target: Any = None,
    min_decrease: Any = None,
    patience: Any = None,
    curvature_tol: Any = None,
    third_order_tol: Any = None,
    max_steps: Any = MAX_STEPS,
    resume: Result | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    callback: Callable[..., Any] | None = None,
    stop: Callable[..., Any] | None = None,
) -> Call:
    checks.function(name, function, f"{name}(x, *args)")
    for label, given in (("eq", eq), ("ineq", ineq)):
        if given is not None:
            checks.function(label, given, f"{label}(x, *args)")
    for label, given in (("callback", callback), ("stop", stop)):
        if given is not None:
            checks.function(label, given, f"{label}(iterate)")
    _check_method(method)
    if not callable(loss):
        checks.one_of("loss", loss, LOSSES)
    checks.between("f_scale", f_scale, 0, np.inf)
    if not isinstance(resume, Result | None):
        raise TypeError(
            f"`resume` is a {type(resume).__name__}; pass a Result, or arcjax.load(path)."
        )

    goal = Goal(tol, feasibility_tol, residual_tol, target, min_decrease, patience)
    goal = goal._replace(curvature_tol=curvature_tol, third_order_tol=third_order_tol)
    _check_goal(goal)
    goal = Goal._make(float(value) if isinstance(value, int) else value for value in goal)
    if not checks.is_traced(max_steps):
        max_steps = max_steps.item() if hasattr(max_steps, "item") else max_steps
        checks.whole_number("max_steps", max_steps, 0)
        max_steps = np.int32(min(max_steps, 2**31 - 2))
    elif history:
        raise TypeError("`max_steps` is traced, but sizes the `history`; pass a Python integer.")
    if history and max_steps > MOST_RECORDED_STEPS:
        raise ValueError(
            f"`history=True` reserves a row for each of `max_steps`, which is {max_steps:,}; pass "
            f"at most {MOST_RECORDED_STEPS:,}, and go on with `resume=`, or use a `callback`."
        )

    start = as_variables("x0", x0)
    return Call(
        name,
        function,
        start,
        _arguments(args, start, (function, eq, ineq), fitting=squares),
        bool(has_aux),
        loss if squares else None,
        f_scale,
        *_region(bounds, within, start, pairs=not squares),
        eq,
        ineq,
        parse_constraints(constraints),
        method,
        goal,
        max_steps,
        int(max_steps) + 1 if history else 0,
        Monitor(bool(progress), callback) if progress or callback is not None else None,
        resume and dataclasses.replace(resume, aux=None, residuals=None, history=None),
        debugs_nans(),
        stop=stop,
    )
