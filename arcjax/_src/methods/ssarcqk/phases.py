"""When the solve ends, passes between optimizing and restoring feasibility, or starts again."""

from jax import Array

from arcjax._src.backend.control import computed_once, cond, replaced_if, select
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.infeasibility import is_infeasible
from arcjax._src.core.algorithm import first_status
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.linalg.precision import diverged
from arcjax._src.methods.ssarcqk import convergence, restoration, start, warm_start
from arcjax._src.methods.ssarcqk.barrier_update import Weight
from arcjax._src.methods.ssarcqk.funnel import Funnel
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.point import Pass, Phase, Setting
from arcjax._src.methods.ssarcqk.restoration import RESTORED, Milestone, Switch
from arcjax._src.methods.ssarcqk.state import State


def _switched(setting: Setting, state: State, switch: Switch) -> State:
    """The state from which the next pass begins the other phase, or restoration anew."""
    point = switch.applied(state.point)
    first = State.first(setting, point, state.warm)
    violation = setting.infeasibility(point)
    # Restoration's σ and μ are small beside its objective, ½‖c‖².
    goal = RESTORED * violation
    restoring = first._replace(
        weight=Weight.of(setting, goal**2 / setting.barrier.count),
        regularization=first.regularization._replace(sigma=goal),
        funnel=state.funnel._replace(
            record=xp.minimum(
                state.funnel.record, xp.where(state.point.optimizing, point.at.value, xp.inf)
            )
        ),
        milestone=Milestone.at(violation),
    )
    # The funnel shuts out where the steps jammed, or for good a point that was a dead end.
    jammed_at = Funnel(state.milestone.violation, state.funnel.record)
    funnel = select(switch.goes_back, Funnel(goal, 0 * goal - xp.inf), jammed_at)
    optimizing = first._replace(
        weight=Weight.of(setting, first.weight.value * xp.minimum(state.milestone.violation, 1)),
        funnel=funnel._replace(width=xp.minimum(funnel.width, state.funnel.width)),
    )
    following = select(switch.leaves, optimizing, restoring)
    return following._replace(
        kind=xp.int32(Pass.TAKE),
        optimality=state.optimality,
        trial=switch.iterate(setting, point, state.nearest, following.weight.value),
        prediction=state.prediction,
        nearest=state.nearest,
    )


def _started(setting: Setting, state: State, room: Array, is_dead_end: Array) -> State:
    """The state from which the next pass starts the barrier, with gaps of at least this `room`."""
    point, trial = start.anew(setting, state.point, room)
    first = State.first(setting, point, None if state.warm is None else 0 * state.warm)
    return first._replace(
        kind=xp.int32(Pass.START) + xp.any(room > 0) * state.kind,
        optimality=state.optimality,
        trial=trial,
        prediction=state.prediction,
        funnel=first.funnel._replace(record=xp.where(is_dead_end, -xp.inf, first.funnel.record)),
        nearest=state.nearest,
    )


def concluded(
    setting: Setting,
    state: State,
    model: Model,
    ending: convergence.Ending,
    room: Array,
    nonfinite: Array,
) -> State:
    """With its status and the next pass's kind. The `ending` is that of the phase."""
    precision = setting.precision
    point = state.point
    optimizing = point.optimizing
    value = point.at.value
    ended, stalled = ending
    feasible = convergence.is_feasible(setting, point, model)
    nearly = feasible | convergence.holds_within(setting, point, model, precision.accuracy)
    far = ~feasible & ~convergence.holds_within(setting, point, model, precision.half)

    jammed = state.milestone.is_jammed(model, state.progress.rejections)
    # Rows may disagree in their last digits. Restoration is tried on that once, and f comes next.
    is_worth_trying = ~nearly & state.funnel.has_had_no_dead_end
    enters = optimizing & (far & (stalled | jammed) | is_worth_trying & stalled)
    restored = setting.infeasibility(point) <= RESTORED * state.milestone.violation
    leaves = ~optimizing & (nearly | restored)
    stuck = ~optimizing & ended & ~leaves
    gives_up = stuck & ~far
    goes_back = stuck & far & state.nearest.is_much_nearer(setting, point)
    stuck = stuck & far & ~goes_back
    retries = stuck & (point.phase == Phase.RESTORING)

    proven = lambda: is_infeasible(restoration.weighting(setting, point, model), precision)
    infeasible = cond(optimizing, lambda: xp.array(False), proven)
    runaway = (value < precision.abyss(point.scaling.objective)) & ~far
    has_tol = setting.goal.tol is not None
    granted = has_tol | convergence.fits_exactly(setting, point)
    surveys = state.kind == Pass.SURVEY
    status = first_status(
        (surveys, RUNNING),
        (nonfinite, Status.NONFINITE),
        (runaway | diverged(setting.x(point), value), Status.UNBOUNDED),
        (optimizing & ended & granted, Status.CONVERGED),
        (optimizing & ended, PROPOSED),
        (stuck & ~retries & infeasible, Status.INFEASIBLE),
        (stuck & ~retries, Status.PRECISION_LIMIT),
        (optimizing & stalled & ~enters, Status.PRECISION_LIMIT if has_tol else PROPOSED),
    )
    going = status == RUNNING
    again = start.has_outgrown_its_units(setting, point.scaling) | xp.any(room > 0)
    starts = surveys | going & (again | gives_up | warm_start.has_failed(state.warm, enters))
    switch = Switch(leaves | goes_back, retries, goes_back)
    switches = (enters | switch.leaves | retries) & going
    status, starts, switches, switch = computed_once((status, starts, switches, switch))
    judging = state._replace(status=status, kind=xp.int32(Pass.JUDGE))
    following = replaced_if(switches, lambda: _switched(setting, state, switch), judging)
    is_dead_end = gives_up | ~state.funnel.has_had_no_dead_end
    return replaced_if(starts, lambda: _started(setting, state, room, is_dead_end), following)
