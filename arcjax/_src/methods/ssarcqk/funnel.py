"""Whether to take a step, and what that teaches σ and the radius.

A step may lower the objective, the violation or the Lagrangian, so long as the violation stays in a
funnel. The funnel narrows whenever the objective did not fall (Gould and Toint, 2010). It keeps up
with the radius while f is lower than wherever steps have jammed, as a filter would allow.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Judged
from arcjax._src.kkt.base import Evaluation
from arcjax._src.linalg import dot, finite_or_zero, norm, quotient
from arcjax._src.linalg.precision import within_range
from arcjax._src.methods.ssarcqk import warm_start
from arcjax._src.methods.ssarcqk.factored import SHIFT_FALL
from arcjax._src.methods.ssarcqk.state import Controls, Iterate, Pass, Progress, Setting, State

# The shares of their predicted decreases that the objective, the violation and the Lagrangian must
# keep. The first is Ipopt's: a gap that grows manyfold gains far less than its slope promises.
ETA_OBJECTIVE, ETA_VIOLATION, ETA_LAGRANGIAN = 1e-8, 1e-4, 0.1
# From this ρ on, σ falls and the radius grows by these factors.
ETA_GOOD, SIGMA_FALL, RADIUS_GROWTH = 0.3, 10, 3
# What a rejection leaves of the step.
RADIUS_FALL = 0.25
# What is left of the funnel when it narrows, and of the violation at the next milestone.
NARROWING = 0.9
# A slack moves to its constraint's value, unless that is under this share of it.
SNAP = 0.99
# Steps that shrink by less than this have stopped converging.
CONTRACTION = 0.9
# After a rejection λ starts at no more than this many times the model's curvature along the step.
MOST_STIFFENING = 1e3
# A violation within this many roundings shows nothing about progress.
NEAR_NOISE = 100
# The rounding in f is a bound. A fall of this share of it is real if the model predicted as much.
VISIBLE = 1 / 16
# A step is cut short if the bounds leave less than this share of it.
SHORT = 0.5


class Changes(NamedTuple):
    """From the current point to the trial, in the `Units`."""

    before: Array  # the violation
    after: Array
    fall: Array  # in the phase's objective, with the barrier
    blur: Array  # its rounding
    actual: Array  # the fall in the Lagrangian
    predicted: Array
    ratio: Array


def _with_slacks_reset(setting: Setting, state: State, at: Evaluation) -> Iterate:
    """A value that is rounding would raise a slack so far that its dual is lost."""
    form, iterate = setting.form, state.proposal.iterate
    slacks, values = iterate.w[form.size :], setting.relaxed(state, at.values)[form.equalities :]
    noise = setting.precision.rounding * state.noise.terms[form.equalities :]
    moves = values > xp.maximum(SNAP * slacks, noise)
    w = form.join(iterate.w[: form.size], xp.where(moves, values, slacks))
    gaps = setting.barrier.gaps(w, iterate.pairs.gaps)
    return iterate._replace(w=w, pairs=iterate.pairs._replace(gaps=gaps))


def _changes(setting: Setting, state: State, trial: State, finite: Array) -> Changes:
    step, units, optimizing = state.proposal, state.units, state.optimizing
    residuals, reached = setting.residuals(state), setting.residuals(trial)
    before, after, weight = norm(residuals), norm(reached), state.controls.barrier
    of_squares = (before - after) * (before + after) / 2
    fall = xp.where(optimizing, (state.at.value - trial.at.value) / units.objective, of_squares)
    old, new = state.iterate, trial.iterate
    sizes = setting.form.join(units.first_variables, xp.inf)
    fall = fall + weight * setting.barrier.decrease(
        old.pairs.gaps, new.pairs.gaps, new.w - old.w, sizes
    )
    blur = xp.where(optimizing, state.noise.objective, before * state.noise.violation)
    blur = blur + setting.precision.accuracy * weight * setting.barrier.count
    # The Lagrangian's model is right to third order, so its ρ knows no Maratos effect.
    actual = fall + optimizing * dot(step.multipliers, reached - residuals)
    predicted = xp.where(optimizing, step.energy, step.decrease)
    ratio = xp.where(finite, quotient(actual + blur, predicted + blur), -xp.inf)  # (24)
    return computed_once(Changes(before, after, fall, blur, actual, predicted, ratio))


def _is_acceptable(setting: Setting, state: State, changes: Changes) -> Array:
    (before, after, fall, blur, actual, _, ratio), step = changes, state.proposal
    noise = state.noise.violation
    lowers = (fall + blur >= ETA_OBJECTIVE * step.decrease) & (step.decrease > -blur)
    lowers = lowers & ((step.decrease > 0) | (after <= before + noise) | ~state.optimizing)
    gain = before - step.violation  # (18)
    restores = (gain > 0) & (before - after >= ETA_VIOLATION * gain) & (before > noise)
    faithful = (ratio >= ETA_LAGRANGIAN) & (after <= step.violation + step.length + noise)
    helps = lowers | faithful | ~step.optimizes & (restores | (fall > blur))
    if state.warm is not None:  # Its steps are few, and are judged together by where they end.
        helps = helps | (state.warm > 0)
    inside = after <= state.controls.funnel + noise
    # Values cannot judge so short a step of Newton's.
    trusted = step.newton & (step.motion <= setting.precision.half)
    acceptable = xp.where(state.optimizing, inside & helps, lowers) | trusted
    return acceptable & (~step.escaping | (actual > blur))


def _after_success(state: State, changes: Changes, milestone: Array) -> Controls:
    (before, after, fall, blur, _, _, ratio), step, old = changes, state.proposal, state.controls
    good = (ratio >= ETA_GOOD) | (xp.abs(fall) <= blur) | state.optimizing & (after < before / 2)
    sigma = old.sigma / xp.where(good & (state.progress.rejections == 0), SIGMA_FALL, 1)
    narrows = state.optimizing & (fall <= blur) & (before > state.noise.violation)
    narrowed = xp.clip((before + after) / 2, NARROWING * old.funnel, old.funnel)
    widens = state.optimizing & good & (fall > blur) & (state.at.value < old.record)
    widened = xp.maximum(old.funnel, widens * xp.minimum(RADIUS_GROWTH**2 * after, 1))
    excess = xp.where(step.shift > old.sigma * step.length, step.shift / SHIFT_FALL, xp.inf)
    return old._replace(
        sigma=within_range(sigma),
        radius=xp.maximum(old.radius, xp.where(good, RADIUS_GROWTH, 1) * step.length),
        shift=xp.minimum(sigma * step.length, excess),
        funnel=xp.where(narrows, narrowed, widened),
        forgetting=xp.where(step.capped, 1, xp.minimum(step.motion, 1) ** 2),
        milestone=xp.where(milestone, after, old.milestone),
        milestone_force=xp.where(milestone, norm(step.multipliers) + 1, old.milestone_force),
    )


def _after_failure(state: State, changes: Changes) -> Controls:
    """σ rises to where the cubic term is the model's error, and to where λ begins to matter."""
    step, old = state.proposal, state.controls
    error = finite_or_zero(3 * xp.abs(changes.predicted - changes.actual) / step.length**3)
    sigma = xp.fmax(xp.maximum(2 * old.sigma, error), quotient(step.stiffness, step.length))
    sigma, radius = within_range(sigma), RADIUS_FALL * step.reach
    shift = xp.maximum(step.shift, xp.minimum(sigma * radius, MOST_STIFFENING * step.stiffness))
    return old._replace(sigma=sigma, radius=radius, shift=shift)


def _progress(setting: Setting, state: State, changes: Changes, milestone: Array) -> Progress:
    (before, after, fall, blur, *_), step, last = changes, state.proposal, state.progress
    unseen = (xp.abs(fall) <= blur) & (xp.abs(before - after) <= state.noise.violation)
    contraction = xp.minimum(quotient(step.motion, last.motion), 1)
    idle = unseen & ((contraction > CONTRACTION) | (step.motion <= setting.precision.eps))
    idle = idle & (xp.minimum(fall, changes.predicted) <= VISIBLE * blur)
    error = step.motion * xp.where(last.motion < xp.inf, contraction, 1)
    decrement = 2 * xp.abs(step.energy) + state.optimizing * step.worth
    return Progress(
        rejections=0 * last.rejections,
        crawl=xp.where(milestone, 0, last.crawl + 1),
        idle=last.idle * unseen + idle,
        escapes=xp.where(fall > blur, 0, last.escapes),
        cuts=last.cuts + (step.share < SHORT),
        rises=last.rises,
        motion=step.motion,
        error=xp.where(step.newton, error, xp.inf),
        decrement=xp.where(step.newton, decrement, xp.inf),
    )


def judge(setting: Setting, state: State, at: Evaluation, finite: Array) -> State:
    """A pass of any other kind takes its point as it is."""
    step, last, judges = state.proposal, state.progress, state.kind == Pass.JUDGE
    reset = _with_slacks_reset(setting, state, at)
    trial = state._replace(iterate=select(judges, reset, step.iterate), at=at)
    changes = _changes(setting, state, trial, finite)
    milestone = (changes.after <= NARROWING * state.controls.milestone) | step.optimizes
    milestone = milestone | (changes.before <= NEAR_NOISE * state.noise.violation)
    accepted = finite & _is_acceptable(setting, state, changes) | ~judges
    accepted, milestone = computed_once((accepted, milestone & state.optimizing))

    advanced = _progress(setting, state, changes, milestone)
    forward = _after_success(state, changes, milestone), advanced
    held_back = last._replace(
        rejections=last.rejections + ~step.escaping, escapes=last.escapes + step.escaping
    )
    learned = select(accepted, forward, (_after_failure(state, changes), held_back))
    controls, progress = computed_once(select(judges, learned, (state.controls, last)))
    state = select(accepted, trial, state)._replace(controls=controls, progress=progress)
    ratio = xp.where(judges, changes.ratio, state.last.ratio)
    judged = Judged(ratio, accepted, judges * step.length)
    return state._replace(last=judged, warm=warm_start.counted(setting, state, accepted))
