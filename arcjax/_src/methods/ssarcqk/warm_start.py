"""Going on from an earlier solve, whose data or bounds may have moved.

After a solution μ is rounding, and to raise and lower it again would take a dozen steps. So the
first steps are Newton's on a smoothed complementarity (Chen and Harker, 1993), under which a bound
becomes active or free at once. If they do not settle, the barrier starts afresh.
"""

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import same_shapes
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.linalg import largest
from arcjax._src.methods.ssarcqk.barrier import MARGIN, SPENT, Barrier, Cut, Pairs
from arcjax._src.methods.ssarcqk.phases import Beginning
from arcjax._src.methods.ssarcqk.state import Controls, Iterate, Pass, Setting, State, Units

# Long steps that the active set gets to settle.
WARM_STEPS = 12
# √μ is this share of the most by which a step takes a gap or a dual below 0, up to a limit. With
# less, bounds that cannot all be active blow up the multipliers; with more, steps are wasted.
SMOOTHING, MOST_CONFLICT = 0.05, 0.1

_UNITS = ("sizes", "variables", "first_variables", "rows")


def carried(setting: Setting, state: State) -> dict[str, Array]:
    iterate, status = state.iterate, state.status
    ended = (status == Status.CONVERGED) | (status == PROPOSED) | (status == Status.PRECISION_LIMIT)
    paused = (status == RUNNING) & (state.kind == Pass.JUDGE)
    warm = 0 if state.warm is None else state.warm
    scalars = *state.controls, state.units.objective, ended & state.optimizing, paused, warm
    return {
        **{name: getattr(state.units, name) for name in _UNITS},
        **iterate.pairs._asdict(),
        "slacks": iterate.w[setting.form.size :],
        "multipliers": iterate.multipliers,
        "scalars": xp.array(scalars, iterate.w.dtype),  # Each array that is returned costs time.
    }


def resumed(setting: Setting, cold: Beginning, carried: dict[str, Array]) -> Beginning:
    """A solve that failed, or that the first release stored, gives only its x."""
    form, barrier, blank = setting.form, setting.barrier, cold.iterate
    same_shapes(carried, {"slacks": blank.w[form.size :], "gaps": blank.pairs.gaps})
    if "scalars" not in carried:
        return cold
    same_shapes(carried, {"rows": cold.units.rows})
    *own, objective, solved, paused, steps = carried["scalars"]
    units = Units(**{name: carried[name] for name in _UNITS}, objective=objective)
    controls = Controls(*own)
    bounded, solved = xp.any(barrier.present), solved > 0
    weight = bounded * xp.where(controls.barrier > 0, controls.barrier, setting.precision.eps)
    anew = cold.controls._replace(
        sigma=xp.minimum(controls.sigma, cold.controls.sigma), forgetting=0.0
    )
    controls = select(solved, anew, controls)._replace(barrier=weight)

    w, scale = form.join(blank.w[: form.size], carried["slacks"]), setting.scale(units)
    w, gaps = _within_moved_bounds(barrier, w, carried["gaps"], scale * xp.minimum(weight, MARGIN))
    kept, centered = barrier.present * carried["duals"], barrier.centered(gaps, weight).duals
    duals = xp.where(gaps == carried["gaps"], kept, centered)
    iterate = Iterate(w, carried["multipliers"], barrier.safeguarded(Pairs(gaps, duals), weight))
    steps = bounded * xp.where(solved, 1 + WARM_STEPS, steps)
    warm = Beginning(xp.int32(Pass.RESUME), iterate, units, controls, steps)
    return select(solved | (paused > 0), warm, cold._replace(warm=0 * steps))


def moved_to(setting: Setting, state: State, x: Array) -> Iterate:
    """The iterate at another feasible x, with the multipliers that it has."""
    form = setting.form
    barrier = setting.barrier
    iterate = state.iterate
    weight = state.controls.barrier
    w = form.with_slacks(x) if form.slacks else x
    least = xp.minimum(iterate.pairs.gaps, setting.scale(state.units) * xp.minimum(weight, MARGIN))
    w, gaps = _within_moved_bounds(barrier, w, iterate.pairs.gaps, least)
    pairs = barrier.safeguarded(Pairs(gaps, iterate.pairs.duals), weight)
    return Iterate(w, iterate.multipliers, pairs)


def _within_moved_bounds(
    barrier: Barrier, w: Array, known: Array, least: Array
) -> tuple[Array, Array]:
    """w and its gaps, where a bound that has come up to w leaves it the `least` gap."""
    measured = barrier.signs * (w - barrier.ends)
    reached = barrier.present & (measured <= 0) & (known > barrier.rounding(w))
    least = xp.minimum(least, MARGIN * barrier.width)
    w = w + barrier.force(reached * least)
    return w, barrier.gaps(w, xp.where(reached, least, known))


def smoothed_step(setting: Setting, state: State, step: Array, scale: Array, least: Array) -> Cut:
    """Each pair keeps the gap less the dual from Newton's step, with μ for their product."""
    barrier, pairs, old = setting.barrier, state.iterate.pairs, state.controls.barrier
    unit, growth = xp.where(barrier.free, scale, 1), barrier.growth(scale * step)
    gaps, duals = (pairs.gaps + growth) / unit, (old - pairs.duals * growth) / pairs.gaps * unit
    conflicts = xp.where(barrier.present, xp.maximum(-gaps, xp.minimum(-duals, largest(step))), 0)
    weight = xp.maximum((SMOOTHING * xp.clip(xp.max(conflicts), 0, MOST_CONFLICT)) ** 2, least)

    lead = gaps - duals
    larger = (xp.abs(lead) + xp.hypot(lead, 2 * xp.sqrt(weight))) / 2
    # A freed variable need only be far enough for its barrier to be soft.
    enough = xp.maximum(gaps, xp.sqrt(weight) / SMOOTHING)
    wanted = xp.where(lead < 0, weight / larger, xp.minimum(larger, enough))
    wanted = xp.minimum(wanted, barrier.width / unit / 2)

    side = xp.argmin(xp.where(barrier.present, gaps, xp.inf), axis=0)
    near = barrier.present & (xp.arange(len(gaps))[:, None] == side)
    step = step + barrier.force(xp.where(near, wanted - gaps, 0))
    following = xp.where(near, wanted * unit, pairs.gaps + barrier.growth(scale * step))
    active = near & (lead < 0)
    at_bound = xp.sum(xp.where(active, barrier.ends + barrier.signs * following, 0), axis=0)
    w = xp.where(xp.any(active, axis=0), at_bound, state.iterate.w + scale * step)
    smoothed = xp.maximum(old, weight) > SPENT * least
    return Cut(step, xp.ones_like(weight), w, barrier.centered(following, weight), weight, smoothed)


def counted(setting: Setting, state: State, accepted: Array) -> Array | None:
    """It falls with each long step, is 1 once the warm start has failed, and 0 without one."""
    if state.warm is None:
        return None
    step = state.proposal
    long = (step.motion > setting.precision.coarse) | ~step.newton
    counts = long & ~step.escaping & (state.kind == Pass.JUDGE) & (state.warm > 0)
    return xp.where(counts, xp.where(accepted, state.warm - 1, 1), state.warm)


def has_failed(state: State, jammed: Array) -> Array | bool:
    return state.warm is not None and (state.warm == 1) | (state.warm > 0) & jammed
