"""The next trial point: the composite step (3), cut to the radius and at the bounds."""

from jax import Array

from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Factoring
from arcjax._src.linalg import dot, largest, norm, quotient
from arcjax._src.methods.ssarcqk import warm_start
from arcjax._src.methods.ssarcqk.barrier import Cut, longest_share
from arcjax._src.methods.ssarcqk.factored import Parts, factored_parts, within_radius
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.projected import projected_parts
from arcjax._src.methods.ssarcqk.state import Iterate, Proposal, Setting, State

# A step leaves each gap and dual this share of itself, or of what μ asks of it.
KEPT = 0.01
# The vertical step's multipliers grow with the Hessian, which grows with them. So they may be only
# this many times the others.
MOST_VERTICAL_FORCE = 2
# A step optimizes if it promises this many times what the violation is worth to the multipliers.
OPTIMIZING_GAIN = 2
# The second-order correction is at most this share of the step; a longer one is no Taylor term.
MOST_CORRECTION = 0.25
# A λ below this share of the typical curvature leaves a step as good as Newton's.
SLIGHT_SHIFT = 1e-3


def _without_rounding(setting: Setting, state: State, residuals: Array) -> Array:
    """With 0 for each that is rounding, once some gap to a bound is nearly so too.

    Where active bounds and constraints are dependent, a step could cancel that rounding only
    through such a gap, and so with a huge change in the multipliers.
    """
    barrier = setting.barrier
    if barrier.box is None:
        return residuals
    precision = setting.precision
    noise = precision.rounding * state.noise.terms / state.units.rows
    closed = state.iterate.pairs.gaps <= precision.accuracy * xp.abs(state.iterate.w)
    unseen = (xp.abs(residuals) <= noise) & xp.any(closed & barrier.present)
    return xp.where(unseen, 0, residuals)


def composite_parts(
    setting: Setting, state: State, model: Model, probe: Array, wanted: Array
) -> Parts:
    model = model._replace(residuals=_without_rounding(setting, state, model.residuals))
    algebra, given = setting.algebra, (model, state.controls, probe, wanted)
    if not isinstance(algebra, Factoring):
        return projected_parts(algebra, setting.lanczos, *given)
    return algebra.on_platform(lambda chosen: factored_parts(chosen, *given))


def _shares(state: State, parts: Parts, lengths: Array, gradient: Array) -> Array:
    """Of the horizontal step and of the vertical one."""
    sigma, radius = state.controls.sigma, state.controls.radius
    # Along negative curvature, (9c) gives the length.
    escape = quotient(xp.minimum(parts.shift / sigma, xp.minimum(radius, 1)), lengths[0])
    escape = escape * xp.where(dot(gradient, parts.steps[0]) > 0, -1, 1)
    return xp.where(parts.escaping, escape, within_radius(state.controls, lengths))


def _short_of_bounds(
    setting: Setting, state: State, step: Array, scale: Array, escaping: Array
) -> Cut:
    barrier, pairs, weight = setting.barrier, state.iterate.pairs, state.controls.barrier
    kept = KEPT * xp.minimum(quotient(weight, barrier.complementarity(pairs), 1), 1)
    fraction = xp.where(escaping, 0.5, 1 - xp.maximum(kept, setting.precision.half))
    share = longest_share(pairs.gaps, barrier.growth(scale * step), fraction)
    pairs = barrier.stepped(pairs, scale * step, share, weight, fraction)
    return Cut(step, share, state.iterate.w + share * scale * step, pairs, weight, xp.array(False))


def propose(
    setting: Setting, state: State, model: Model, parts: Parts, least_barrier: Array
) -> State:
    form, box, controls, size = setting.form, setting.barrier.box, state.controls, model.size
    gradient = model.gradient + controls.barrier * model.barrier
    gradient = gradient + model.restoring * model.pull(model.residuals)
    lengths = norm(parts.steps[:, :size])
    shares = _shares(state, parts, lengths, gradient)
    if (tol := setting.goal.tol) is not None:
        # If only feasibility is missing, a long horizontal step would spoil it again.
        critical = state.optimizing & (state.optimality <= tol)
        skipped = critical & ~setting.feasible(state) & (lengths[0] > lengths[1])
        shares = shares * xp.stack([~skipped, True])
    shares = computed_once(shares)
    step = shares[0] * parts.steps[0] + shares[1] * parts.steps[1]  # (3)
    longest = quotient(MOST_CORRECTION * norm(step[:size]), norm(parts.correction[:size]))
    correction = xp.minimum(longest, 1) * parts.correction
    step = step + correction
    cut = _short_of_bounds(setting, state, step, model.scale, parts.escaping)
    if state.warm is not None and box is not None:
        warm = warm_start.smoothed_step(setting, state, step, model.scale, least_barrier)
        cut = select((state.warm > 0) & ~parts.escaping, warm, cut)
    step, share, w, pairs, weight, smoothed = cut
    step = step - correction  # The model has no term for it.

    across, toward = ~parts.escaping * parts.changes
    allowed = MOST_VERTICAL_FORCE * (norm(model.multipliers + across) + norm(gradient))
    trusted = xp.minimum(shares[1], quotient(allowed, norm(toward), 1))
    change = xp.where(state.optimizing, shares[0] > 0, shares[0]) * across + trusted * toward
    multipliers = state.iterate.multipliers + (share * change / state.units.rows)[: form.equalities]
    x = (w if box is None else box.project(w))[:size]
    w = form.join(x, pairs.gaps[0, size:]) if form.slacks else x

    slope, curvature, length = dot(gradient, step), model.bend(step), norm(step[:size])
    energy = model.energy(step, curvature)
    # With constraints, the Lagrangian's positive curvature says nothing of f's.
    bend = xp.where(state.optimizing, xp.minimum(energy, 0), energy)
    regularizer = ~parts.escaping * parts.shift * length**2
    slight = (regularizer <= xp.abs(energy)) | (parts.shift <= SLIGHT_SHIFT * model.curvature)
    gain = share * (1 - share / 2) * (energy + regularizer)
    worth = dot(xp.abs(model.multipliers + change), xp.abs(model.residuals))
    proposal = Proposal(
        iterate=Iterate(w, multipliers, pairs),
        share=share,
        length=share * length,
        reach=share * xp.max(xp.abs(shares) * lengths),
        motion=share * largest(step[:size]),
        shift=parts.shift,
        stiffness=quotient(xp.abs(curvature), length**2) + parts.shift,
        decrease=-share * (slope + share * bend / 2),  # (19), (20)
        energy=xp.where(parts.escaping, -(share**2) * energy / 2, gain),
        violation=norm(model.residuals + share * model.push(step)),  # (16)
        worth=worth,
        multipliers=model.multipliers + change,
        optimizes=(-slope > OPTIMIZING_GAIN * worth) | parts.escaping,
        newton=(share * xp.min(shares) > 0.5) & slight & ~parts.escaping & ~smoothed,
        capped=trusted < shares[1],
        escaping=parts.escaping,
    )
    deficit = xp.where(parts.indefinite, parts.shift, controls.deficit)
    return state._replace(
        proposal=proposal, controls=controls._replace(deficit=deficit, barrier=weight)
    )
