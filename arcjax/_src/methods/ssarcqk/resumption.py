"""What a result keeps of the state, and the state that goes on from it."""

from typing import Any

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import same_shapes
from arcjax._src.core.named import Named
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.methods.ssarcqk import warm_start
from arcjax._src.methods.ssarcqk.barrier import Pairs
from arcjax._src.methods.ssarcqk.barrier_update import Weight
from arcjax._src.methods.ssarcqk.funnel import Funnel
from arcjax._src.methods.ssarcqk.point import Iterate, Pass, Setting
from arcjax._src.methods.ssarcqk.regularization import Regularization
from arcjax._src.methods.ssarcqk.scaling import Scaling
from arcjax._src.methods.ssarcqk.state import State


def carried(setting: Setting, state: State) -> dict[str, Any]:
    point = state.point
    status = state.status
    ended = (status == Status.CONVERGED) | (status == PROPOSED) | (status == Status.PRECISION_LIMIT)
    scalars = {
        **state.regularization._asdict(),
        "barrier_weight": state.weight.value,
        "funnel_width": state.funnel.width,
        "funnel_record": state.funnel.record,
        "milestone": state.milestone.violation,
        "milestone_force": state.milestone.force,
        "objective_unit": point.scaling.objective,
        "phase": point.phase,
        "solved": ended & point.optimizing,
        "paused": (status == RUNNING) & (state.kind == Pass.JUDGE),
        "warm_steps": 0 if state.warm is None else state.warm,
    }
    return {
        "sizes": point.scaling.sizes,
        "variables": point.scaling.variables,  # for the derivatives of the solution
        "first_variables": point.scaling.first_variables,
        "rows": point.scaling.rows,
        **point.iterate.pairs._asdict(),
        "slacks": point.iterate.w[setting.form.size :],
        "multipliers": point.iterate.multipliers,
        "scalars": Named.of(scalars, point.iterate.w.dtype),
    }


def resumed(setting: Setting, cold: State, carried: dict[str, Any]) -> State:
    """A solve that failed, or that the first release stored, gives only its x."""
    form = setting.form
    blank = cold.trial
    same_shapes(carried, {"slacks": blank.w[form.size :], "gaps": blank.pairs.gaps})
    if "scalars" not in carried:
        return cold
    same_shapes(carried, {"rows": cold.point.scaling.rows})
    stored = carried["scalars"].as_dict()
    solved = stored["solved"] > 0
    scaling = Scaling(
        carried["sizes"], carried["first_variables"], carried["rows"], stored["objective_unit"]
    )
    # There may be bounds now, though the earlier solve had none.
    value = stored["barrier_weight"]
    weight = Weight.of(setting, value + setting.precision.eps * (value == 0))
    w = form.join(blank.w[: form.size], carried["slacks"])
    iterate = Iterate(w, carried["multipliers"], Pairs(carried["gaps"], carried["duals"]))
    iterate = warm_start.within_moved_bounds(setting, iterate, scaling, weight.value)

    bounded = xp.any(setting.barrier.present)
    point = cold.point._replace(
        iterate=iterate, scaling=scaling, phase=stored["phase"].astype(xp.int32)
    )
    sigma = xp.minimum(stored["sigma"], cold.regularization.sigma)
    after_solution = cold._replace(
        kind=xp.int32(Pass.RESUME),
        point=point,
        trial=iterate,
        weight=weight,
        regularization=cold.regularization._replace(sigma=sigma),
        warm=bounded * xp.int32(1 + warm_start.WARM_STEPS),
    )
    after_pause = after_solution._replace(
        regularization=Regularization(*(stored[name] for name in Regularization._fields)),
        funnel=Funnel(stored["funnel_width"], stored["funnel_record"]),
        milestone=cold.milestone._replace(
            violation=stored["milestone"], force=stored["milestone_force"]
        ),
        warm=bounded * stored["warm_steps"].astype(xp.int32),
    )
    after_failure = cold._replace(warm=xp.int32(0))
    return select(solved, after_solution, select(stored["paused"] > 0, after_pause, after_failure))
