"""The next trial point: the composite step (3), cut to the radius and at the bounds."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Factoring
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.methods.ssarcqk import warm_start
from arcjax._src.methods.ssarcqk.barrier import MARGIN, Cut
from arcjax._src.methods.ssarcqk.barrier_update import OF_TOLERANCE
from arcjax._src.methods.ssarcqk.factored import Parts, Request, factored_parts
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.point import Iterate, Point, Setting
from arcjax._src.methods.ssarcqk.projected import projected_parts
from arcjax._src.methods.ssarcqk.regularization import FIRST_SIGMA, Regularization
from arcjax._src.methods.ssarcqk.trial import SHORT, Prediction

# The vertical step's multipliers grow with the Hessian, which grows with them. So they may be only
# this many times the others. Likewise, a step is of f-type if it promises this many times what the
# violation is worth to the multipliers.
DOMINANCE = 2
# The second-order correction is at most this share of the step; a longer one is no Taylor term.
MOST_CORRECTION = 0.25


class Plan(NamedTuple):
    """What the other parts ask of the next step."""

    regularization: Regularization
    weight: Array  # μ
    least_weight: Array
    last_motion: Array
    is_first_try: Array
    only_restores: Array | bool  # only feasibility is missing
    is_warm: Array | None
    probe: Array  # whether to look for negative curvature instead
    wanted: Array


class Proposal(NamedTuple):
    iterate: Iterate
    prediction: Prediction
    parts: Parts
    weight: Array  # which a warm start's step sets


def _without_tolerated(setting: Setting, point: Point, model: Model) -> Model:
    """With no residuals, if they are well within the user's tolerance.

    At a cusp, the multipliers grow without limit as the last of the violation is removed.
    """
    tolerance = setting.goal.feasibility
    if tolerance is None:
        return model
    is_met = norm(model.residuals * point.scaling.rows) <= OF_TOLERANCE * tolerance
    return model._replace(residuals=~(is_met & point.optimizing) * model.residuals)


def _parts(setting: Setting, point: Point, model: Model, plan: Plan) -> Parts:
    barrier = setting.barrier
    algebra = setting.algebra
    pairs = point.iterate.pairs

    def corrector(step: Array) -> Array:
        products = barrier.second_order(pairs, model.scale * step, plan.weight)
        return model.scale * barrier.force(products / pairs.gaps)

    corrects = None if barrier.box is None else corrector
    request = Request(
        plan.regularization, plan.weight, corrects, plan.only_restores, plan.probe, plan.wanted
    )
    model = _without_tolerated(setting, point, model)
    if not isinstance(algebra, Factoring):
        return projected_parts(algebra, setting.lanczos, model, request, plan.last_motion)
    return algebra.on_platform(lambda chosen: factored_parts(chosen, model, request))


def _shares(plan: Plan, parts: Parts, size: int, gradient: Array) -> Array:
    """Of the horizontal step and of the vertical one."""
    regularization = plan.regularization
    lengths = norm(parts.steps[:2, :size])
    # Along negative curvature, (9c) gives the length.
    length = xp.minimum(parts.shift / regularization.sigma, xp.minimum(regularization.radius, 1))
    escape = quotient(length, lengths[0]) * (1 - 2 * (dot(gradient, parts.steps[0]) > 0))
    shares = regularization.shares(lengths, plan.only_restores)
    return computed_once(xp.where(parts.escaping, escape, shares))


def _cut(
    setting: Setting,
    point: Point,
    model: Model,
    plan: Plan,
    parts: Parts,
    steps: tuple[Array, Array],
) -> tuple[Cut, Array | float]:
    """The second of the `steps` as the bounds let it be taken, and whether it was corrected.

    The first is the same without the constraints' correction. Mehrotra's corrector is added if the
    bounds then cut the step no more (Nocedal, Wächter and Waltz, 2009, §7).
    """
    barrier = setting.barrier
    iterate = point.iterate
    pairs = iterate.pairs
    plain, step = steps
    # A step leaves each gap and dual a share of itself, or of what μ asks of it.
    kept = MARGIN * xp.minimum(quotient(plan.weight, barrier.complementarity(pairs), 1), 1)
    fraction = 1 - xp.maximum(xp.maximum(kept, setting.precision.half), SHORT * parts.escaping)
    cut = barrier.cut(iterate.w, pairs, step, model.scale, plan.weight, fraction)
    is_corrected = 0.0
    if len(parts.steps) > 3:
        targets = plan.weight - barrier.second_order(pairs, model.scale * plain, plan.weight)
        step_with = step + parts.steps[3]
        other = barrier.cut(
            iterate.w, pairs, step_with, model.scale, plan.weight, fraction, targets
        )
        is_corrected = (other.share >= cut.share) & plan.is_first_try & point.optimizing
        is_corrected = is_corrected & ~parts.escaping
        cut = select(is_corrected, other, cut)
    if plan.is_warm is not None and barrier.box is not None:
        weights = plan.weight, plan.least_weight
        warm = warm_start.smoothed_step(barrier, iterate, step, model.scale, weights)
        is_warm = plan.is_warm & ~parts.escaping
        cut = select(is_warm, warm, cut)
        is_corrected = is_corrected * ~is_warm
    return cut, is_corrected


def propose(setting: Setting, point: Point, model: Model, plan: Plan) -> Proposal:
    form = setting.form
    box = setting.barrier.box
    size = model.size
    optimizing = point.optimizing
    parts = _parts(setting, point, model, plan)
    gradient = model.gradient + plan.weight * model.barrier_gradient
    gradient = gradient + model.restoring * model.pull(model.residuals)
    shares = _shares(plan, parts, size, gradient)
    step = shares[0] * parts.steps[0] + shares[1] * parts.steps[1]  # (3)
    longest = quotient(MOST_CORRECTION * norm(step[:size]), norm(parts.steps[2, :size]))
    correction = xp.minimum(longest, 1) * parts.steps[2]
    cut, is_corrected = _cut(setting, point, model, plan, parts, (step, step + correction))
    # The model has no term for the corrections.
    step = cut.step - correction - is_corrected * parts.steps[-1]
    share = cut.primal_share

    horizontal, vertical = ~parts.escaping * parts.changes[:2]
    allowed = DOMINANCE * (norm(model.multipliers + horizontal) + norm(gradient))
    change = xp.minimum(shares[1], quotient(allowed, norm(vertical), 1)) * vertical
    change = change + xp.where(optimizing, shares[0] > 0, shares[0]) * horizontal
    change = change + is_corrected * parts.changes[-1]
    taken = cut.dual_share * change / point.scaling.rows
    multipliers = point.iterate.multipliers + taken[: form.equalities]
    x = (cut.w if box is None else box.project(cut.w))[:size]
    w = form.join(x, cut.pairs.gaps[0, size:]) if form.slacks else x

    slope = dot(gradient, step)
    bend = model.bend(step)
    length = norm(step[:size])
    energy = model.energy(step, bend)
    # With constraints, the Lagrangian's positive curvature says nothing of f's.
    second = xp.minimum(energy, model.restoring * energy)
    added = parts.shift if parts.concavity is None else parts.shift + parts.concavity
    regularizer = ~parts.escaping * xp.sum(added * step[:size] ** 2)
    is_slight = regularizer <= xp.maximum(xp.abs(energy), FIRST_SIGMA * model.curvature * length**2)
    # The barrier's energy across a bound says nothing of what λ does along it. No λ shapes a step
    # that moves only slacks and duals.
    is_slight = is_slight & ((parts.shift <= 1 + model.curvature) | (length == 0))
    gain = share * (1 - share / 2) * (energy + regularizer)
    worth = dot(xp.abs(model.multipliers + change), xp.abs(model.residuals))
    prediction = Prediction(
        share=cut.share,
        length=share * length,
        curvature=quotient(xp.abs(bend), length**2),
        decrease=-share * (slope + share * second / 2),  # (19), (20)
        lagrangian_decrease=xp.where(parts.escaping, -(share**2) * energy / 2, gain),
        violation=norm(model.residuals + share * model.push(step)),  # (16)
        noise=model.noise,
        is_f_type=(-slope > DOMINANCE * worth) | parts.escaping,
        is_unregularized=(xp.min(shares) > SHORT) & is_slight & ~parts.escaping & ~cut.smoothed,
        is_escape=parts.escaping,
    )
    return Proposal(Iterate(w, multipliers, cut.pairs), prediction, parts, cut.weight)
