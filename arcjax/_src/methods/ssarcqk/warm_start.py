"""Going on from an earlier solve, whose data or bounds may have moved.

After a solution μ is rounding, and to raise and lower it again would take a dozen steps. So the
first steps are Newton's on a smoothed complementarity (Chen and Harker, 1993), under which a bound
becomes active or free at once. If they do not settle, the barrier starts afresh.
"""

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import largest
from arcjax._src.methods.ssarcqk.barrier import MARGIN, SPENT, Barrier, Cut, Pairs
from arcjax._src.methods.ssarcqk.point import Iterate, Point, Setting
from arcjax._src.methods.ssarcqk.scaling import Scaling
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction

# Long steps that the active set gets to settle.
WARM_STEPS = 12
# √μ is this share of the most by which a step takes a gap or a dual below 0, up to a limit. With
# less, bounds that cannot all be active blow up the multipliers; with more, steps are wasted.
SMOOTHING = 0.05
MOST_CONFLICT = 0.1


def within_moved_bounds(
    setting: Setting, iterate: Iterate, scaling: Scaling, weight: Array
) -> Iterate:
    """A gap that has changed gets its dual on the central path."""
    barrier = setting.barrier
    known, duals = iterate.pairs
    least = setting.scale(scaling) * xp.minimum(weight, MARGIN)
    w, gaps = _off_the_bounds(barrier, iterate.w, known, least)
    duals = xp.where(gaps == known, barrier.present * duals, barrier.centered(gaps, weight).duals)
    return Iterate(w, iterate.multipliers, barrier.safeguarded(Pairs(gaps, duals), weight))


def moved_to(setting: Setting, point: Point, weight: Array, x: Array) -> Iterate:
    """The iterate at another feasible x, with the multipliers that it has."""
    form = setting.form
    barrier = setting.barrier
    known, duals = point.iterate.pairs
    w = form.with_slacks(x) if form.slacks else x
    least = xp.minimum(known, setting.scale(point.scaling) * xp.minimum(weight, MARGIN))
    w, gaps = _off_the_bounds(barrier, w, known, least)
    return Iterate(w, point.iterate.multipliers, barrier.safeguarded(Pairs(gaps, duals), weight))


def _off_the_bounds(barrier: Barrier, w: Array, known: Array, least: Array) -> tuple[Array, Array]:
    """w and its gaps, where a bound that has come up to w leaves it the `least` gap."""
    measured = barrier.signs * (w - barrier.ends)
    reached = barrier.present & (measured <= 0) & (known > barrier.rounding(w))
    w, gaps = barrier.opened(w, ~reached * known, reached * least)
    return w, barrier.gaps(w, gaps)


def smoothed_step(
    barrier: Barrier, iterate: Iterate, step: Array, scale: Array, weights: tuple[Array, Array]
) -> Cut:
    """Each pair keeps the gap less the dual from Newton's step, with μ for their product.

    `weights` are the last μ and the least that is of use.
    """
    old, least = weights
    pairs = iterate.pairs
    unit = scale + ~barrier.free
    growth = barrier.growth(scale * step)
    gaps = (pairs.gaps + growth) / unit
    duals = (old - pairs.duals * growth) / pairs.gaps * unit
    conflicts = barrier.present * xp.maximum(-gaps, xp.minimum(-duals, largest(step)))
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
    w = xp.where(xp.any(active, axis=0), at_bound, iterate.w + scale * step)
    smoothed = xp.maximum(old, weight) > SPENT * least
    whole = xp.ones_like(weight)
    return Cut(step, whole, whole, w, barrier.centered(following, weight), weight, smoothed)


def counted(
    setting: Setting,
    warm: Array | None,
    prediction: Prediction,
    outcome: Outcome,
    judges: Array,
    accepted: Array,
) -> Array | None:
    """It falls with each long step, is 1 once the warm start has failed, and 0 without one."""
    if warm is None:
        return None
    is_long = (outcome.motion > setting.precision.coarse) | ~prediction.is_newton_step
    counts = is_long & ~prediction.is_escape & judges & (warm > 0)
    return xp.where(counts, 1 + accepted * (warm - 2), warm)


def has_failed(warm: Array | None, jammed: Array) -> Array | bool:
    return warm is not None and (warm == 1) | (warm > 0) & jammed
