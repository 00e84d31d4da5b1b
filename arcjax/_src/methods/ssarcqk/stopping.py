"""When a phase or the solve ends, and which bounds hold there."""

from jax import Array

from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import first_status
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.linalg import dot, largest, norm, quotient
from arcjax._src.linalg.precision import diverged
from arcjax._src.methods.ssarcqk import phases, warm_start
from arcjax._src.methods.ssarcqk.barrier import SPENT
from arcjax._src.methods.ssarcqk.model import Model, model_at
from arcjax._src.methods.ssarcqk.state import Pass, Setting, State

# Steps that gain nothing before a phase has stalled.
MOST_IDLE = 3


def _lagrangian(setting: Setting, state: State) -> Array:
    """Its gradient in w and in the user's units, without the bounds' terms."""
    slacks = setting.multipliers(state.iterate)[setting.form.equalities :]
    unit = xp.where(state.optimizing, state.units.objective, 1)
    return unit * setting.form.join(state.at.lagrangian, slacks)


def optimality(setting: Setting, state: State, model: Model) -> Array:
    gradient = _lagrangian(setting, state)
    room = setting.barrier.ahead(state.iterate.pairs.gaps, gradient)
    size = norm(gradient * xp.minimum(room, 1))
    return xp.where(state.optimizing, size, quotient(size, norm(model.residuals)))


def held(setting: Setting, state: State) -> tuple[Array, Array | None]:
    """The multipliers of the bounds at which the barrier is stiffer than the problem.

    A bound with a small multiplier may hold too, so the stiffness of each near one comes second.
    """
    barrier = setting.barrier
    if barrier.box is None:
        return xp.zeros_like(state.iterate.w), None
    model = model_at(setting, state)
    gradient, force = _lagrangian(setting, state), barrier.force(state.iterate.pairs.duals)
    least = state.controls.barrier / setting.precision.half
    usual = model.curvature + largest(model.gradient) + least
    active = (model.stiffness > usual) & (gradient * force > 0)
    multipliers = xp.where(state.optimizing & (active | ~barrier.free), gradient, 0)
    near = state.optimizing & (model.stiffness > least) & ~active
    stiffness = state.units.objective * barrier.curvature(state.iterate.pairs)
    return multipliers, xp.where(near, xp.sign(force) * stiffness, 0)


def _fits_exactly(setting: Setting, state: State) -> Array | bool:
    limit = setting.goal.residual_tol
    return limit is not None and xp.sqrt(2 * state.at.value) <= limit


def tests(setting: Setting, state: State, least_barrier: Array) -> tuple[Array, Array]:
    """Whether the point passes the phase's first-order test, and whether steps have stalled."""
    precision, progress, tol = setting.precision, state.progress, setting.goal.tol
    spent = state.controls.barrier <= SPENT * least_barrier
    stalled = (progress.idle >= MOST_IDLE) & spent | (state.controls.radius <= precision.eps)
    arrived = (progress.error <= precision.rounding) & (progress.motion <= precision.half)
    settled = stalled | spent & arrived
    critical = (settled if tol is None else state.optimality <= tol) | _fits_exactly(setting, state)
    passes = xp.where(state.optimizing, critical & setting.feasible(state), settled)
    return computed_once((passes & (state.kind > Pass.START), stalled))


def _shows_infeasibility(setting: Setting, state: State) -> Array:
    """Whether rounding could not hide the violation's slope.

    Spread over a chain of k rows, as along a trajectory, a violation has 1/k of its usual slope.
    """
    residuals, terms = xp.abs(setting.residuals(state)), state.noise.terms / state.units.rows
    size = norm(residuals)
    shares = quotient(residuals, size)
    return size > xp.sum(shares) ** 2 * 2 * setting.precision.rounding * dot(shares, terms)


def concluded(
    setting: Setting, state: State, ended: Array, stalled: Array, nonfinite: Array
) -> State:
    """With its status, and with any change of phase."""
    precision, controls, optimizing = setting.precision, state.controls, state.optimizing
    feasible, value, begun = setting.feasible(state), state.at.value, state.kind != Pass.SURVEY
    nearly = feasible | setting.within(state, precision.accuracy)
    far = ~feasible & ~setting.within(state, precision.half)
    restored = setting.infeasibility(state) <= phases.RESTORED * controls.milestone
    enter = optimizing & ~nearly & (stalled | phases.is_jammed(setting, state))
    leave = ~optimizing & (nearly | restored)
    stuck = ~optimizing & ended & ~leave
    back = stuck & far & phases.has_been_nearer(setting, state)
    leave, stuck = leave | back, stuck & ~back
    retry = stuck & (controls.uniform == 0)

    infeasible = far & _shows_infeasibility(setting, state)
    runaway = (value < precision.abyss(state.units.objective)) & ~far
    granted = (setting.goal.tol is not None) | _fits_exactly(setting, state)
    limited = PROPOSED if setting.goal.tol is None else Status.PRECISION_LIMIT
    status = first_status(
        (~begun, RUNNING),
        (nonfinite, Status.NONFINITE),
        (runaway | diverged(state.iterate.w[: setting.form.size], value), Status.UNBOUNDED),
        (optimizing & ended, xp.where(granted, Status.CONVERGED, PROPOSED)),
        (stuck & ~retry, xp.where(infeasible, Status.INFEASIBLE, Status.PRECISION_LIMIT)),
        (optimizing & stalled & ~enter, limited),
    )
    going = status == RUNNING
    again = phases.has_outgrown_its_units(setting, state) | warm_start.has_failed(state, enter)
    starts = ~begun | going & again
    switches = (enter | leave | retry) & going & ~starts
    status, starts, switches, *how = computed_once((status, starts, switches, leave, retry, back))
    state = state._replace(status=status, kind=xp.int32(Pass.JUDGE))
    state = select(switches, phases.switch(setting, state, *how), state)
    return phases.before_the_start(setting, state, starts)
