"""How the radius, the row weights, the barrier and the choice to restore feasibility adapt."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import select
from arcjax._src.kernels.linalg import dot, largest, norm, quotient
from arcjax._src.kernels.normals import Jacobian
from arcjax._src.kernels.precision import least_squarable
from arcjax._src.methods.ssarcqk import stopping
from arcjax._src.methods.ssarcqk.local import Local
from arcjax._src.methods.ssarcqk.state import Controls, Proposal, Setting, State
from arcjax._src.parts.problem import Goal

# Restoration begins after this many steps that each promised under this share of the violation.
CRAWL_STEPS, CRAWL_GAIN = 4, 0.01


def next_radius(radius: Array, step: Proposal, ratio: Array, accepted: Array) -> Array:
    grown = jnp.where(ratio > 0.7, jnp.maximum(radius, 3 * step.length), radius)
    # A step that a bound cut far short was aimed too far.
    grown = jnp.where(step.share < 0.1, jnp.clip(10 * step.length, grown / 2, grown), grown)
    kept = jnp.where(ratio < 0.1, jnp.minimum(grown, 0.7 * step.length), grown)
    following = jnp.where(accepted, kept, 0.3 * step.length)
    return jnp.where(following > 0, following, radius)


def measure_rows(setting: Setting, state: State, jacobian: Jacobian) -> State:
    """Track the size of each constraint's gradient, which frees the steps from its units."""
    form, point, controls = setting.form, state.point, state.controls
    x, length = point.w[: form.size], setting.length(point)
    rows = jacobian.row_norms(form.join(jnp.ones_like(x)) * setting.barrier.free)
    rows = jnp.maximum(rows, 1e-3 * jnp.abs(form.shortfalls(point.values)) / length)
    adapting = state.last.accepted & controls.optimizing & (controls.uniform == 0)
    rows = jnp.where(adapting, jnp.maximum(rows, 0.9 * controls.row_sizes), controls.row_sizes)
    rows = jnp.where(
        rows > 0, rows, jnp.where(point.values != 0, jnp.abs(point.values) / length, 1)
    )
    farthest = jnp.maximum(controls.farthest, largest(x))
    return state._replace(controls=controls._replace(row_sizes=rows, farthest=farthest))


def begin(setting: Setting, state: State) -> State:
    """At the start, derive the slacks, the duals and every control from the problem."""
    form, barrier, point, controls = setting.form, setting.barrier, state.point, state.controls
    x, length = point.w[: form.size], setting.length(point)
    force = largest(point.gradient * barrier.free)
    force = jnp.where(
        force > 0, force, jnp.where(point.value != 0, jnp.abs(point.value), 1) / length
    )
    slacks = jnp.maximum(point.values, 0.01 * controls.row_sizes)[form.equalities :]
    w = form.join(x, slacks)
    first = point._replace(w=w, pairs=barrier.centered(barrier.gaps(w), force))
    initial = controls._replace(
        radius=3 * length * x.size**0.5,
        curvature=0.1 * force / length,
        barrier=force,
        first_barrier=force,
        first_length=length,
        penalty=force,
        ceiling=1e3 * jnp.maximum(setting.infeasibility(first, controls), length),
        abyss=setting.precision.abyss(jnp.abs(point.value) + force * length),
    )
    start = state.fresh & ~state.resumed
    return state._replace(
        point=select(start, first, point), controls=select(start, initial, controls)
    )


def relax_if_degenerate(setting: Setting, state: State, goal: Goal) -> State:
    """Multipliers that blow up show a feasible set with no interior; widen it by a hair."""
    form, point, controls, eps = setting.form, state.point, state.controls, setting.precision
    if not form.slacks:
        return state
    force = jnp.maximum(largest(point.gradient), eps.coarse * controls.first_barrier)
    blown = largest(state.multipliers * controls.row_sizes) > force / eps.coarse
    hair = eps.widening * controls.row_sizes * jnp.minimum(controls.farthest, 1)
    if goal.feasibility is not None:
        hair = jnp.minimum(hair, 0.1 * goal.feasibility / form.slacks**0.5)
    added = jnp.where(blown & (controls.relaxation == 0), hair, 0).at[: form.equalities].set(0)
    return state._replace(
        point=point._replace(values=point.values + added),
        controls=controls._replace(relaxation=controls.relaxation + added),
    )


def switch_aim(setting: Setting, state: State, rounding: Array) -> State:
    """Begin or end restoration. If it settles, it tries once more with the rows as given."""
    barrier, point, controls = setting.barrier, state.point, state.controls
    optimizing, feasible = (
        controls.optimizing,
        setting.within(point, rounding, setting.precision.accuracy),
    )
    crawling = ~feasible & (state.proposal.gain < CRAWL_GAIN) & ~state.fresh
    crawl = jnp.where(crawling, controls.crawl + 1, 0)
    enter = optimizing & ~feasible & ((crawl >= CRAWL_STEPS) | state.settled)
    leave = ~optimizing & (
        feasible | (setting.infeasibility(point, controls) <= controls.reference / 2)
    )
    again = ~optimizing & state.settled & ~leave
    switched, uniform = enter | leave | again, (controls.uniform > 0) | again

    violation = setting.infeasibility(point, controls._replace(uniform=uniform))
    length, first = setting.length(point), controls.first_barrier
    weight = jnp.where(
        leave,
        jnp.maximum(controls.shelved_barrier, 0.01 * first),
        0.01 * violation**2 / barrier.count,
    )
    reset = controls._replace(
        restoring=~leave,
        uniform=uniform,
        # With fixed weights, this keeps the solve from undoing a restoration for ever.
        ceiling=jnp.where(enter & uniform, violation, controls.ceiling),
        radius=jnp.maximum(controls.radius, jnp.minimum(length, violation)),
        barrier=weight,
        shelved_barrier=jnp.where(enter, controls.barrier, controls.shelved_barrier),
        curvature=jnp.where(leave, first / length**2, 1),
        penalty=jnp.where(leave, first / length, controls.penalty),
        reference=violation,
        crawl=0 * crawl,
    )
    pairs = barrier.safeguarded(point.pairs, controls.barrier)
    return state._replace(
        point=point._replace(pairs=select(switched, barrier.centered(pairs.gaps, weight), pairs)),
        controls=select(switched, reset, controls._replace(crawl=crawl)),
        evidence=select(switched, stopping.no_evidence(0 * weight), state.evidence),
        escapes=jnp.where(switched, 0, state.escapes),
        fresh=state.fresh | switched,
    )


def revive_barrier(setting: Setting, state: State) -> State:
    """A step off a saddle begins a new descent, which a spent barrier could not guide."""
    point, controls, step = state.point, state.controls, state.proposal
    escaped = step.escaping & state.last.accepted
    weight = jnp.where(escaped, step.predicted / setting.barrier.count, controls.barrier)
    revived = controls._replace(
        barrier=weight,
        curvature=quotient(step.predicted, step.length**2, 1),
        first_barrier=jnp.where(controls.optimizing, step.predicted, controls.first_barrier),
    )
    pairs = select(escaped, setting.barrier.centered(point.pairs.gaps, weight), point.pairs)
    return state._replace(
        point=point._replace(pairs=pairs), controls=select(escaped, revived, controls)
    )


def least_barrier(setting: Setting, state: State, local: Local) -> Array:
    """A weight whose effect on the solution is rounding."""
    sizes = setting.sizes(state)[: setting.form.size]
    energy = dot(jnp.abs(local.gradient[: sizes.size]), sizes)
    energy += setting.precision.half * state.controls.curvature * dot(sizes, sizes)
    return jnp.maximum(
        setting.precision.eps * energy / setting.barrier.count, least_squarable(energy)
    )


def lower_barrier(setting: Setting, state: State, local: Local, goal: Goal) -> State:
    """μ falls superlinearly after full steps, and waits while steps are held back."""
    barrier, controls, step = setting.barrier, state.controls, state.proposal
    optimizing, length = controls.optimizing, setting.length(state.point)
    mean = barrier.complementarity(state.point.pairs)
    cut = jnp.where(optimizing, jnp.minimum(0.1, mean / controls.first_barrier), 0.05)
    cut = jnp.maximum(cut, (1 - jnp.minimum(step.share, step.dual_share)) ** 4)
    # A barrier far below the gain still on offer would jam the iterates against their bounds.
    on_offer = jnp.where(
        optimizing,
        controls.first_barrier / length * norm(local.residuals),
        local.dual_residual * length,
    )
    weight = jnp.maximum(cut * mean, 0.1 * ~step.newton * on_offer / barrier.count)

    least = least_barrier(setting, state, local)
    if goal.tol is not None:
        enough = goal.tol / barrier.count
        least = jnp.where(
            optimizing, jnp.clip(least, 1e-3 * enough, 0.1 * enough + 1e-3 * least), least
        )
    weight = jnp.minimum(jnp.maximum(weight, least), controls.barrier)
    weight = jnp.where(state.last.accepted & ~state.fresh, weight, controls.barrier)
    return state._replace(controls=controls._replace(barrier=weight))


def next_curvature(setting: Setting, state: State, local: Local, hessian_size: Array) -> Array:
    """The gradient over a length; where that vanishes, the Hessian's size up to its first value."""
    controls, length = state.controls, setting.length(state.point)
    first = controls.first_barrier / length
    typical = 0.1 * largest(local.gradient * setting.barrier.free) / length + controls.restoring
    typical = jnp.maximum(typical, 1e-3 * jnp.minimum(hessian_size, first))
    typical = jnp.maximum(typical, 0.01 * controls.curvature)
    return jnp.where(typical > setting.precision.eps * first, typical, controls.curvature)


def blank(rows: Array) -> Controls:
    zeros = Controls(*[jnp.zeros((), rows.dtype)] * len(Controls._fields))
    return zeros._replace(row_sizes=rows, relaxation=rows)
