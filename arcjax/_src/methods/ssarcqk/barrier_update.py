"""The barrier's weight μ falls once its problem is solved, or sooner after Newton's step.

It rises if the bounds keep cutting steps short. Under a weak barrier, the place where a trajectory
touches a bound can move only by a few nodes a step.
"""

from jax import Array

from arcjax._src.backend.control import computed_once
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, largest, norm
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.state import RELAXATION, Pass, Setting, State

# μ falls by at least this factor, and at last quadratically.
FALL = 0.1
# Its problem is solved once the error is within so many μ, or Newton's decrement is.
ERROR, DECREMENT = 30, 0.1
# Before that, μ stays above this share of the error's square, or steps would jam at the bounds.
UNSOLVED = 0.1
# The share of a user's tolerance that the barrier may take.
OF_TOLERANCE = 0.05
# μ rises after this many cut steps, and waits as many more for each next rise, so it cannot cycle.
MOST_CUTS = 3


def least_weight(setting: Setting, state: State, model: Model) -> Array:
    """A μ whose effect on the solution is rounding, or is well within the tolerance.

    It is below what f can show, or a bound with a small multiplier would not be seen to hold.
    """
    precision, count, tol = setting.precision, setting.barrier.count, setting.goal.tol
    x = xp.abs(state.iterate.w[: model.size]) / state.units.variables
    energy = dot(xp.abs(model.gradient[: model.size]), x)
    energy = energy + precision.coarse * model.curvature * dot(x, x)
    energy = energy + model.restoring * dot(model.residuals, model.residuals)
    least = xp.maximum(precision.eps * energy / count, precision.vanished * precision.half)
    enough = 0.0
    if tol is not None:
        enough = OF_TOLERANCE * tol / state.units.objective / xp.sqrt(count)
        if setting.form.slacks and (allowed := setting.goal.feasibility) is not None:
            widening = RELAXATION * norm(state.units.rows[setting.form.equalities :])
            enough = xp.minimum(enough, OF_TOLERANCE * allowed / widening)
    return xp.where(state.optimizing, xp.maximum(enough, precision.coarse * least), least)


def _next_weight(setting: Setting, state: State, model: Model) -> Array:
    barrier, pairs, weight = setting.barrier, state.iterate.pairs, state.controls.barrier
    error = xp.maximum(
        largest(model.lagrangian - model.scale * barrier.force(pairs.duals)),
        largest(model.residuals + model.restoring * model.multipliers),
    )
    off_centre = largest(barrier.present * (pairs.gaps * pairs.duals - weight))
    solved = xp.maximum(error, off_centre) <= ERROR * weight
    solved = solved | ((state.progress.decrement <= DECREMENT * weight) | (state.progress.idle > 0))
    level = xp.where(state.optimizing, 1, state.controls.milestone**2 / barrier.count)
    monotone = xp.where(solved, weight * xp.minimum(FALL, weight / level), weight)

    # As in Mehrotra's rule, a step that the bounds cut short leaves more of the complementarity.
    step, mean = state.proposal, barrier.complementarity(pairs)
    kept = xp.maximum(xp.minimum(FALL, mean), (1 - step.share) ** 4)
    adaptive = xp.maximum(kept * mean, UNSOLVED * error**2)
    trusted = state.optimizing & (state.kind == Pass.JUDGE) & step.newton
    return xp.where(trusted, xp.minimum(monotone, adaptive), monotone)


def updated(setting: Setting, state: State, model: Model, least: Array) -> tuple[State, Model]:
    if setting.barrier.box is None:
        return state, model
    weight, progress = state.controls.barrier, state.progress
    lower = xp.maximum(_next_weight(setting, state, model), least)
    jammed = progress.cuts >= MOST_CUTS * (1 + progress.rises)
    following = xp.where(lower < weight, lower, xp.where(jammed, weight / FALL, weight))
    free = state.last.accepted & (state.kind > Pass.START)
    if state.warm is not None:
        free = free & (state.warm <= 0)
    following = computed_once(xp.where(free, following, weight))
    rises = following > weight
    progress = progress._replace(
        crawl=progress.crawl * ~rises,  # Restoration waits to see if this helps.
        cuts=progress.cuts * (following == weight),
        rises=progress.rises + rises,
    )
    state = state._replace(controls=state.controls._replace(barrier=following), progress=progress)
    return state, model._replace(residuals=setting.residuals(state))
