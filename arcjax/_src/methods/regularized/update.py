"""Step 4: the new point, its derivatives, σ and the scale."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import rarely, select
from arcjax._src.kernels.linalg import norm, quotient
from arcjax._src.methods import scaling
from arcjax._src.methods.base import Goal
from arcjax._src.methods.local import EAGER_UP_TO, Curvature, Point
from arcjax._src.methods.regularized.state import Setting, State
from arcjax._src.parts.sigma import Trial


def move(
    setting: Setting,
    state: State,
    reached: Point,
    expand: Callable[[Array], Curvature],
    trial: Trial,
    goal: Goal,
) -> tuple[State, Array]:
    """Take the trial point if it was accepted, and update σ (step 4) and the scale."""
    accepted, size = trial.accepted, reached.x.size
    point = select(accepted, reached, state.point)
    optimality = setting.optimality(point)

    # Gauss–Newton serves while it removes a good share of f; a large residual needs more.
    exact = ~state.fresh & state.step.light & (trial.predicted < 0.003 * point.value)
    exact |= optimality == 0
    if goal.tol is not None:
        exact |= optimality <= goal.tol
    if size <= EAGER_UP_TO or not setting.expansion.dense:
        curvature, formed = select(accepted, expand(exact), state.curvature), True
    else:
        curvature = lax.cond(accepted, lambda: expand(exact), lambda: state.curvature)
        formed = accepted

    scale, pairs = state.scale, state.pairs
    products, credit = jnp.int32(setting.expansion.dense * size) * formed, state.credit
    if scale is not None and setting.expansion.dense:
        scale = scaling.remembered(scale, curvature, point.x, reached.x - point.x)
    elif scale is not None and credit is not None:
        credit = seed = credit + state.step.products
        due = accepted & (state.step.products >= scaling.LONG_STEP) & (credit > 0)

        def sweep(scale: Array) -> Array:
            return scaling.equilibrated(
                scale, setting.expansion.product(point.x, curvature.exact), seed
            )

        scale = rarely(due, sweep, scale, scale)
        products, credit = due * scaling.PROBES, jnp.where(due, -scaling.INTERVAL, credit)
    if pairs is not None:
        change = linalg.finite_or_zero(reached.gradient - state.point.gradient)
        pairs = select(state.fresh, pairs, pairs.add(reached.x - state.point.x, change))
    state = state._replace(
        point=point,
        curvature=curvature,
        scale=scale,
        pairs=pairs,
        credit=credit,
        optimality=optimality,
        last=(jnp.where(state.fresh, jnp.nan, trial.ratio), accepted, trial.step_norm),
    )
    steepness = setting.steepness(point, setting.scale(state))
    sigma = jnp.where(state.fresh, state.sigma, setting.update(state.sigma, trial))
    limit = linalg.tiny(sigma) ** 0.75
    sigma = jnp.where(sigma > 0, sigma, first_sigma(setting, state, steepness))
    state = state._replace(sigma=jnp.clip(sigma, limit, 1 / limit), steepness=steepness)
    return state, products


def first_sigma(setting: Setting, state: State, steepness: Array) -> Array:
    """A weight that would matter only over the distances that the start suggests."""
    point, scale = state.point, setting.scale(state)
    magnitude = jnp.abs(point.value)
    length = norm(scale * point.x)
    if setting.diagonal_scale:
        length = jnp.maximum(length, steepness)
    else:
        length = jnp.maximum(
            length, jnp.minimum(quotient(magnitude, steepness), 1e3 * (length + 1))
        )
    length = jnp.where(length > 0, length, 1)
    # Measured: Gauss–Newton's model can be trusted furthest.
    order = setting.expansion.order
    boldness = 1 if order == 1 or (order == 2 and setting.expansion.dense) else 0.1
    boldness = 0.01 if state.curvature.jacobian is not None else boldness
    force = jnp.where(steepness > 0, steepness, jnp.where(magnitude > 0, magnitude, 1) / length)
    return boldness * force / length**setting.expansion.order
