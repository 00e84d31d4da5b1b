"""From a flattened call to its `Result`, under either driver."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from arcjax._src.api.call import Call
from arcjax._src.api.flatten import Flattened, flatten, method_of
from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Goal
from arcjax._src.core.result import History, Multipliers, Result, Stats
from arcjax._src.core.status import Status
from arcjax._src.drivers import loop
from arcjax._src.drivers.descent import Settings, descend
from arcjax._src.drivers.monitor import Link
from arcjax._src.drivers.programs import Job
from arcjax._src.methods.choice import default_method
from arcjax._src.tracing.variables import Layout, first_other_name, is_floating, variable_names


class _Observer(NamedTuple):
    link: Link
    start: Any  # for its structure, and its leaves that are no variables

    def __call__(self, values: dict[str, Any], x: Array) -> Array:
        shown = Layout(self.start).unflatten(x) if self.link.shows_x else None
        return self.link.observe(values, shown)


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


def solve_flat(flat: Flattened, call: Call) -> tuple[Result, loop.Outcome]:
    problem = flat.problem
    method = method_of(call, problem) or default_method(problem)
    x = flat.x
    carried = None
    if call.resume is not None:
        x = _resumed(call.resume, call.start, Layout(call.start), method._name)
        carried = jax.tree.map(lambda array: xp.array(array, x.dtype), call.resume._carried)
    goal = Goal(*(None if value is None else xp.asarray(value, x.dtype) for value in call.goal))
    max_steps = xp.asarray(call.max_steps, np.int32)
    observe = None if call.monitor is None else _Observer(call.monitor, call.start)
    settings = Settings(
        method, x, carried, goal, max_steps, flat.valid, observe, call.starts, flat.stop, call.pause
    )
    outcome = descend(call.history, problem, settings)
    return _result(flat, call, outcome, method._name), outcome


def _without_nan(array: Array) -> Array:
    return xp.where(xp.isnan(array), xp.inf, array) if is_floating(array) else array


def _result(flat: Flattened, call: Call, outcome: loop.Outcome, method: str) -> Result:
    variables = Layout(call.start)
    solution, work, rows, _ = outcome
    if call.avoids_nan:
        rows = jax.tree.map(_without_nan, rows)
    value = aux = None
    if call.has_aux or call.loss is not None:
        value, aux = flat.outputs_at(call.name, solution.x, solution.status)
    stats = Stats(*work)
    if call.resume is not None:
        stats = jax.tree.map(operator.add, stats, call.resume.stats)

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


SOLVE = Job(flatten, lambda flat, call: solve_flat(flat, call)[0])
