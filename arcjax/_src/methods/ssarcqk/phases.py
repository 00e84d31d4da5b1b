"""How a solve starts, and how it passes between optimizing and restoring feasibility.

Restoration lowers ½‖c‖² by the same steps, until the violation has fallen tenfold.
"""

from typing import NamedTuple

import jax
from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Matrices
from arcjax._src.linalg import dot, largest, norm
from arcjax._src.methods.ssarcqk.barrier import MARGIN, Pairs
from arcjax._src.methods.ssarcqk.state import (
    Controls,
    Fallback,
    Iterate,
    Noise,
    Pass,
    Setting,
    State,
    Units,
    no_progress,
)
from arcjax._src.methods.units import filled, first_sizes, row_units, variable_units

# In the `Units`: μ as Ipopt's, a σ that leaves Newton's step alone, the radius for each variable,
# and the funnel as a multiple of the start's violation or of 1.
FIRST_BARRIER, FIRST_SIGMA, FIRST_RADIUS, FIRST_FUNNEL = 0.1, 1e-3, 3, 2
# Restoration begins after this many rejections or steps with no milestone, or once the multipliers
# have grown by this factor since one. It ends at this share of the violation.
PATIENCE, BLOW_UP, RESTORED = 8, 1e3, 0.1
# The share of its unit that a row keeps at each step, since its gradient may vanish on the way.
ROW_MEMORY = 0.9


def first_controls(setting: Setting, zero: Array) -> Controls:
    return Controls(*[zero] * len(Controls._fields))._replace(
        sigma=zero + FIRST_SIGMA,
        radius=zero + FIRST_RADIUS * setting.form.size**0.5,
        barrier=(zero + FIRST_BARRIER) * xp.any(setting.barrier.present),
        record=zero + xp.inf,
        forgetting=zero + 1,
        milestone=zero + xp.inf,
        milestone_force=zero + xp.inf,
    )


class Beginning(NamedTuple):
    kind: Array
    iterate: Iterate
    units: Units
    controls: Controls
    warm: Array | None = None


def _without_multipliers(setting: Setting, w: Array) -> Iterate:
    ones = xp.ones(setting.barrier.present.shape, w.dtype)
    return Iterate(w, xp.zeros(setting.form.equalities, w.dtype), Pairs(ones, 0 * ones))


def beginning(setting: Setting, x: Array) -> Beginning:
    ones, zero = xp.ones_like(x), xp.zeros((), x.dtype)
    units = Units(0 * ones, ones, ones, xp.ones(setting.form.rows, x.dtype), zero + 1)
    iterate = _without_multipliers(setting, setting.form.join(x))
    return Beginning(xp.int32(Pass.SURVEY), iterate, units, first_controls(setting, zero))


def before_the_start(setting: Setting, state: State, starts: Array) -> State:
    """If it `starts`, the state whose next pass does, from its point moved off the bounds."""
    w = setting.barrier.inside(state.iterate.w, setting.scale(state.units))
    zero = 0 * state.optimality
    fresh = state._replace(
        kind=xp.int32(Pass.START),
        proposal=state.proposal._replace(iterate=_without_multipliers(setting, w)),
        units=state.units._replace(objective=zero + 1),
        controls=first_controls(setting, zero),
        progress=no_progress(zero),
        warm=None if state.warm is None else zero,
    )
    return select(starts, fresh, state)


def has_outgrown_its_units(setting: Setting, state: State) -> Array:
    """Whether a variable is so far beyond its first unit that f's unit and μ mean nothing."""
    return xp.any(setting.precision.half * state.units.variables > state.units.first_variables)


def survey(setting: Setting, state: State, matrices: Matrices) -> State:
    """Guess the variables' sizes."""
    form, at = setting.form, state.at
    x, free = state.iterate.w[: form.size], setting.barrier.free[: form.size]
    objective = at.value, at.gradient, matrices.hessian
    sizes = first_sizes(x, form.problem.domain, objective, at.values, matrices.jacobian)
    return state._replace(units=state.units._replace(sizes=filled(sizes, free)))


def measure(setting: Setting, state: State, matrices: Matrices) -> State:
    """The units and the noise at the current point."""
    form, at, units, precision = setting.form, state.at, state.units, setting.precision
    x, free = xp.abs(state.iterate.w[: form.size]), setting.barrier.free[: form.size]
    sizes = xp.maximum(units.sizes, free * x)
    variables = variable_units(sizes)
    rows = row_units(matrices.jacobian, free * variables, at.values, form.shortfalls(at.values))
    starts = state.kind <= Pass.START
    rows = xp.where(starts, xp.where(rows > 0, rows, 1), xp.maximum(rows, ROW_MEMORY * units.rows))
    adapts = starts | state.last.accepted & state.optimizing & (state.controls.uniform == 0)
    units = units._replace(
        sizes=sizes,
        variables=variables,
        first_variables=xp.where(starts, variables, units.first_variables),
        rows=xp.where(adapts, rows, units.rows),
    )
    terms = matrices.jacobian.row_norms(x + precision.coarse * variables)
    violation = 2 * precision.rounding * norm(terms / units.rows)
    slopes = precision.rounding * dot(xp.abs(at.gradient), x)
    objective = (precision.noise(at.value) + 2 * slopes) / units.objective
    objective = objective + 2 * precision.rounding * dot(
        xp.abs(setting.multipliers(state.iterate)), terms
    )
    return state._replace(units=units, noise=Noise(objective, violation, terms))


def start(setting: Setting, state: State, matrices: Matrices) -> State:
    """f's unit, and the slacks and their duals."""
    form, barrier, at, units = setting.form, setting.barrier, state.at, state.units
    columns = setting.scale(units)[: form.size]
    unit = largest(at.gradient * columns)
    level = xp.maximum(largest(columns * matrices.hessian.row_norms(columns)), xp.abs(at.value))
    unit = xp.where(unit > setting.precision.half * level, unit, xp.where(level > 0, level, 1))
    slacks = xp.maximum(at.values, MARGIN * units.rows)[form.equalities :]
    w = form.join(state.iterate.w[: form.size], slacks)
    pairs = barrier.centered(barrier.gaps(w), state.controls.barrier)
    iterate = state.iterate._replace(w=w, pairs=pairs)
    at = at._replace(
        lagrangian=at.gradient / unit - matrices.jacobian.pull(setting.multipliers(iterate)),
        hessian=jax.tree.map(lambda entries: entries / unit, at.hessian),
    )
    return state._replace(iterate=iterate, at=at, units=units._replace(objective=unit))


def with_room_in_the_funnel(setting: Setting, state: State) -> State:
    """It holds the current point even if the rows' units have changed."""
    violation = setting.infeasibility(state)
    first, kept = FIRST_FUNNEL * xp.maximum(violation, 1), state.controls.funnel
    funnel = xp.where(state.kind <= Pass.RESUME, first, xp.maximum(kept, violation))
    return state._replace(controls=state.controls._replace(funnel=funnel))


def _violation(state: State, shortfalls: Array) -> Array:
    """In the rows' present units, whichever point the shortfalls are from."""
    return norm(shortfalls / state.units.rows)


def with_fallback(setting: Setting, state: State) -> State:
    shortfalls = setting.form.shortfalls(state.at.values)
    nearer = _violation(state, shortfalls) <= _violation(state, state.fallback.shortfalls)
    here = Fallback(state.iterate.w, state.iterate.pairs.gaps, shortfalls)
    return state._replace(
        fallback=select(nearer | (state.kind <= Pass.RESUME), here, state.fallback)
    )


def has_been_nearer(setting: Setting, state: State) -> Array:
    """Whether the fallback is as much nearer to feasibility as a restoration has to bring it."""
    shortfalls = setting.form.shortfalls(state.at.values)
    return _violation(state, state.fallback.shortfalls) < RESTORED * _violation(state, shortfalls)


def is_jammed(setting: Setting, state: State) -> Array:
    """Whether optimizing steps have stopped bringing feasibility nearer."""
    progress, force = state.progress, norm(setting.multipliers(state.iterate) * state.units.rows)
    slow = xp.maximum(progress.rejections, progress.crawl) >= PATIENCE
    return slow | (progress.crawl > 0) & (force > BLOW_UP * state.controls.milestone_force)


def switch(setting: Setting, state: State, leave: Array, uniform: Array, back: Array) -> State:
    """The state from which the next pass begins the other phase, or restoration anew.

    With `back` it begins at the fallback, in a funnel that shuts this point out for good.
    """
    barrier, controls, units, iterate = setting.barrier, state.controls, state.units, state.iterate
    units = units._replace(rows=xp.where(uniform, largest(units.rows), units.rows))
    violation = setting.infeasibility(state._replace(units=units))
    weight = xp.where(leave, controls.shelved_barrier, 0.01 * violation**2 / barrier.count)
    widest = xp.where(back, RESTORED * violation, controls.milestone)
    record = xp.where(state.optimizing, state.at.value, xp.where(back, -xp.inf, xp.inf))
    controls = first_controls(setting, 0 * weight)._replace(
        sigma=xp.where(leave, FIRST_SIGMA, 0.1 * violation),
        barrier=weight * xp.any(barrier.present),
        funnel=xp.where(leave, xp.minimum(controls.funnel, widest), controls.funnel),
        record=xp.minimum(controls.record, record),
        restoring=~leave,
        uniform=uniform & ~leave,
        shelved_barrier=xp.where(state.optimizing, controls.barrier, controls.shelved_barrier),
        milestone=xp.where(leave, xp.inf, violation),
    )
    w, gaps = select(back, state.fallback[:2], (iterate.w, iterate.pairs.gaps))
    fresh = Iterate(w, 0 * iterate.multipliers, barrier.centered(gaps, weight))
    return state._replace(
        kind=xp.int32(Pass.TAKE),
        proposal=state.proposal._replace(iterate=fresh),
        units=units,
        controls=controls,
        progress=no_progress(0 * weight),
    )
