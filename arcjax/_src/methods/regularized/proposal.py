"""Step 2: the next trial point."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg, polynomial
from arcjax._src.kernels.control import rarely
from arcjax._src.kernels.domains import Bounds
from arcjax._src.kernels.linalg import quotient
from arcjax._src.methods import stopping
from arcjax._src.methods.base import Goal
from arcjax._src.methods.regularized.state import Setting, State
from arcjax._src.parts.acceleration import accelerated
from arcjax._src.subproblems.base import Request


def propose(
    setting: Setting, before: State, state: State, stationary: Array, going: Array, goal: Goal
) -> State:
    """Step 2: minimize the model, or at a stationary point look for negative curvature."""
    problem, point, scale = setting.expansion.problem, state.point, setting.scale(state)
    if state.pairs is None:
        taylor = setting.expansion.polynomial(point, state.curvature, scale)
    else:
        product = state.pairs.product()
        taylor = polynomial.from_product(
            point.gradient / scale, lambda v: product(v / scale) / scale
        )

    probe = stationary & setting.stepper.probes & (state.escapes < stopping.MOST_ESCAPES)
    if point.residual is not None:  # A sum of squares near zero has nowhere lower to go.
        probe &= state.curvature.exact & (point.value > 0)
    accepted = state.last[1]
    contraction = jnp.where(state.fresh, 1, quotient(state.steepness, before.steepness, 1))
    # Eisenstat and Walker's (1996) second choice
    forcing = jnp.clip(0.9 * contraction**1.5, problem.eps**0.5, 0.15)
    forcing = jnp.where(state.evidence.near, jnp.minimum(forcing, 1e-2), forcing)
    if goal.tol is not None:  # Nothing is gained by a step far more accurate than `tol`.
        forcing = jnp.clip(quotient(goal.tol, 2 * state.optimality), forcing, 0.5)
    request = Request(
        sigma=state.sigma,
        forcing=forcing,
        probe=probe,
        same_model=~accepted & (probe == state.escaping) & (state.pairs is None),
        wanted=jnp.where(stationary, probe, going),
    )
    jacobian = state.curvature.jacobian
    root = (
        None
        if jacobian is None
        else (jacobian / jnp.asarray(scale)[..., None], ~state.curvature.exact)
    )
    region = None if problem.domain is None else problem.domain.steps_from(point.x, scale)
    own = problem.preconditioner
    precondition = linalg.identity if own is None else lambda vector: own(point.x, vector)
    step, memory = setting.stepper(taylor, region, request, state.memory, root, precondition)

    # σ may be far too small for a way off a saddle, so each try is a fifth of the one before.
    reach = linalg.largest(scale * jnp.maximum(state.farthest, 1)) * 0.2 ** state.escapes.astype(
        step.norm.dtype
    )
    step = step.shortened(jnp.where(probe & (step.norm > reach), reach / step.norm, 1))
    if root is not None and setting.accelerates:
        free = (
            ~region.blocked(0 * step.vector, taylor.gradient)
            if isinstance(region, Bounds)
            else jnp.ones(point.x.size, bool)
        )
        matrix = taylor.hessian(step.vector)[1]
        assert matrix is not None
        parts = scale, root[0], matrix, state.sigma * step.norm, free
        converging = step.light & (10 * step.norm < before.step.norm)
        bent = rarely(
            ~probe & going & ~converging,
            lambda s: accelerated(problem.function, point.x, s, *parts),
            step.vector,
            step.vector,
        )
        step = step._replace(vector=bent)
    if problem.domain is None:
        trial = point.x + step.vector / scale
    else:
        trial = problem.domain.move(point.x, step.vector, scale)
    escaping = probe & (step.decrease + step.slope > 0)
    step = step._replace(vector=jnp.zeros_like(step.norm))
    return state._replace(trial=trial, step=step, memory=memory, escaping=escaping)
