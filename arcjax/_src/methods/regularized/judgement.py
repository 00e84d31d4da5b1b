"""Steps 1 and 3: whether to stop, and whether to take the trial point."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import rarely
from arcjax._src.kernels.domains import Projected
from arcjax._src.kernels.linalg import dot, norm, quotient
from arcjax._src.methods import stopping
from arcjax._src.methods.base import Goal, first_status
from arcjax._src.methods.local import Point
from arcjax._src.methods.regularized.state import Setting, State
from arcjax._src.parts.sigma import Trial, acceptance
from arcjax._src.status import Status

# From this many variables, a branch costs less than the passes over x that it skips.
LARGE = 10_000


def judge(
    setting: Setting, state: State, reached: Point, finite: Array
) -> tuple[Trial, stopping.Attempt]:
    """Step 3 of the algorithm: compare the decrease with the one predicted."""
    problem, order, eps = (
        setting.expansion.problem,
        setting.expansion.order,
        setting.expansion.problem.eps,
    )
    point, step, scale = state.point, state.step, setting.scale(state)
    change = reached.x - point.x
    units = setting.units(state)

    def moved(x: Array) -> Array:
        return stopping.relative_motion(x, reached.x - x, state.farthest, eps, units)

    if point.x.size < LARGE:
        motion = moved(point.x)
    else:  # Only a small motion matters, and one norm shows most not to be.
        short = step.norm <= eps**0.25 * (2 * norm(scale * point.x) + state.farthest)
        motion = rarely(short, moved, point.x, jnp.ones_like(step.norm))
    steepness = setting.steepness(reached, scale)
    noise = eps**0.75 * jnp.abs(point.value)
    if setting.diagonal_scale:  # What rounding x does to a sum of squares with this curvature
        noise += 4 * eps * jnp.sqrt(jnp.abs(point.value)) * norm(units * point.x)
    wobble = 0.0 if problem.domain is None else problem.domain.noise(point.x, point.gradient)

    actual = point.value - reached.value
    if not setting.published:
        # Where f's own difference is rounding, the two gradients still measure it.
        lost = (jnp.abs(actual) <= noise) & (step.decrease <= 100 * noise) | (actual == 0) & (
            motion <= eps**0.25
        )
        lost |= (
            (motion <= eps**0.5)
            & (steepness < state.steepness / 2)
            & step.light
            & (jnp.abs(actual) <= eps**0.5 * jnp.abs(point.value) + 100 * step.decrease)
        )
        actual = jnp.where(lost, -dot(point.gradient + reached.gradient, change) / 2, actual)
    predicted = step.decrease  # high-order (2.9)
    if setting.model_ratio:  # least-squares (2.5)
        predicted -= state.sigma * step.norm ** (order + 1) / (order + 1)
    if reached.columns is not None and point.columns is not None:
        # A parameter thrown to where it has no effect would never come back.
        thrown = jnp.abs(change) > jnp.maximum(jnp.abs(point.x), 1)
        finite &= ~jnp.any(thrown & (reached.columns < 1e-12 * point.columns))
    ratio, accepted = acceptance(actual, predicted, finite, setting.threshold, wobble)
    accepted |= state.fresh

    light = step.light
    if order == 1:  # With no Hessian, the secant shows whether curvature set the length.
        light = 100 * dot(reached.gradient - point.gradient, change) >= -step.slope
    if order == 1 or setting.pairs is not None or problem.hessian is not None:
        light &= state.steepness <= eps ** (1 / 3) * state.steepest
    steepness = jnp.where(accepted, steepness, state.steepness)
    buried = jnp.array(False)
    if setting.diagonal_scale:
        # Near a singular minimizer, steps crawl on a gradient far below what rounding x causes.
        size = linalg.largest(stopping.sizes(point.x, state.farthest, eps, units))
        buried = (steepness <= eps**1.25 * size) & (step.decrease <= noise + (eps * size) ** 2)
        noise += (eps * size) ** 2 * buried
    attempt = stopping.Attempt(
        value=jnp.where(accepted, reached.value, point.value),
        gradient=steepness,
        contraction=quotient(steepness, state.steepness, 1),
        predicted=jnp.where(state.fresh, jnp.inf, step.decrease),
        ratio=jnp.where(buried, 0, ratio),
        noise=noise + wobble,
        motion=jnp.where(state.fresh, jnp.inf, motion),
        light=(light | buried) & ~state.fresh & ~state.escaping,
    )
    actual = jnp.where(step.decrease <= wobble, step.decrease, actual)
    return Trial(ratio, accepted, actual, step.decrease, step.slope, step.norm, order), attempt


def assess(
    setting: Setting, before: State, state: State, attempt: stopping.Attempt, goal: Goal
) -> tuple[State, Array, Array]:
    """Step 1: whether the point passes the first-order test, and if not, any failure."""
    problem, point, eps = setting.expansion.problem, state.point, setting.expansion.problem.eps
    evidence, settled, stalled = stopping.weigh(state.evidence, attempt, eps)
    free = point.gradient
    if problem.domain is not None:
        free = problem.domain.unblocked(point.x, free)
    if state.scale is not None and setting.expansion.dense:
        # A stale scale can hide a variable from the steps; a move in it alone still shows.
        units = setting.units(state)
        size = linalg.largest(stopping.sizes(point.x, state.farthest, eps, units))
        hidden = linalg.largest(quotient(free, units)) ** 2 > 1e3 * (attempt.noise + eps * size**2)
        hidden &= (settled | stalled) & jnp.any((units > 0) & (state.scale > 2 * units))
        settled, stalled = settled & ~hidden, stalled & ~hidden
        evidence = evidence._replace(idle=~hidden * evidence.idle, near=evidence.near & ~hidden)
        state = state._replace(scale=jnp.where(hidden & (units > 0), units, state.scale))
    # A projection mixes the gradient's entries, and so their rounding.
    rounding = (
        4 * eps * linalg.largest(point.gradient) if isinstance(problem.domain, Projected) else 0
    )
    if goal.tol is None:
        stationary = settled | (linalg.largest(free) <= rounding)
    else:
        stationary, stalled = (
            state.optimality <= goal.tol,
            stalled | settled & (attempt.motion <= eps),
        )
    if goal.residual_tol is not None:  # constrained LS (2.15)
        stationary |= jnp.sqrt(2 * point.value) <= goal.residual_tol
    elif point.residual is not None:
        stationary |= settled & (
            jnp.sqrt(2 * point.value) <= 100 * eps * norm(setting.units(state) * point.x)
        )

    size = linalg.largest(point.x)
    reach = jnp.abs(point.value) + jnp.abs(state.step.decrease)
    abyss = jnp.where(state.fresh, 0, jnp.where(state.abyss < 0, state.abyss, -reach / eps**2))
    runaway = (point.value < abyss) & (abyss < 0) & ~before.step.light
    runaway |= stopping.diverged(point.x)
    failure = first_status(
        (runaway & ~state.fresh & (point.residual is None), Status.UNBOUNDED),
        (stalled, Status.PRECISION_LIMIT),
    )
    fell = evidence.lowest < before.evidence.lowest
    state = state._replace(
        evidence=evidence,
        farthest=jnp.maximum(state.farthest, size),
        steepest=jnp.maximum(state.steepest, state.steepness),
        abyss=abyss,
        escapes=jnp.where(fell, 0, state.escapes + state.escaping),
    )
    if setting.stepper.probes:
        # After a step off a saddle, an ordinary step comes before the next test.
        stationary &= ~(state.escaping & state.last[1] & fell & (state.steepness > 0))
    return state, stationary & ~runaway, failure
