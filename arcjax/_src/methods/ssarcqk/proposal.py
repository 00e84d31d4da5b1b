"""The next trial point: a composite step, cut at the bounds and corrected to second order."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.linalg import dot, norm, quotient
from arcjax._src.kernels.normals import IterativeNormals
from arcjax._src.kernels.polynomial import derivatives_along
from arcjax._src.kernels.precision import almost_zero
from arcjax._src.methods.ssarcqk.barrier import Pairs, longest_share
from arcjax._src.methods.ssarcqk.composite_step import horizontal_model, least_penalty
from arcjax._src.methods.ssarcqk.controls import least_barrier, next_curvature
from arcjax._src.methods.ssarcqk.local import Local, barrier_hessian
from arcjax._src.methods.ssarcqk.state import Proposal, Setting, State
from arcjax._src.subproblems.base import Request


def _correction(setting: Setting, state: State, local: Local, step: Array) -> Array:
    """Cancel c's second derivative along the step, which keeps the Maratos effect away."""
    size, barrier, change = setting.form.size, setting.barrier, local.scale * step
    bend = derivatives_along(setting.problem.constraints, state.point.w[:size], change[:size], 2)[2]
    bend = linalg.finite_or_zero(state.controls.weights * bend / 2)
    correction, _ = local.normals.restore(bend, norm(step) / 2 + almost_zero(step))
    left = state.point.pairs.gaps + barrier.growth(change)
    return correction * longest_share(left, barrier.growth(local.scale * correction), 0.9)


def propose(
    setting: Setting, state: State, local: Local, probe: Array, wanted: Array
) -> tuple[State, Array]:
    """The state with its next proposal, and the Hessian products spent."""
    form, barrier, eps, point, controls = (
        setting.form,
        setting.barrier,
        setting.precision,
        state.point,
        state.controls,
    )
    scale, normals, residuals, radius = local.scale, local.normals, local.residuals, controls.radius
    hessian, hessian_size = barrier_hessian(setting, state, local)
    curvature = controls.curvature + hessian_size
    push = barrier.force(barrier.centered(point.pairs.gaps, controls.barrier).duals)

    vertical, full = normals.restore(residuals * ~probe, radius)  # (4), (5)
    model = horizontal_model(
        normals, hessian, scale * (local.lagrangian - push), vertical, curvature, probe
    )
    # The σ at which the horizontal step is at most `radius` long, unless curvature is negative.
    sigma = (
        norm(model.gradient) / radius + jnp.where(probe, eps.half, eps.eps) * curvature
    ) / radius
    forcing = jnp.clip(quotient(state.error, controls.first_barrier, 1), eps.half, 1) / 100
    request = Request(sigma, forcing, probe, jnp.array(False), wanted | probe)
    across, memory = setting.solver.solve(model, request, state.memory)
    horizontal = across.vector if model.matrix is None else normals.project(across.vector)
    step = vertical + horizontal * jnp.minimum(quotient(radius, across.norm), 1)  # (3)

    progress = jnp.where(controls.optimizing, controls.barrier / controls.first_barrier, 1)
    fraction = jnp.where(probe, 0.5, 1 - jnp.clip(progress, eps.half, 0.01))
    share = longest_share(point.pairs.gaps, barrier.growth(scale * step), fraction)
    duals, dual_share = barrier.dual_step(point.pairs, scale * step, controls.barrier, fraction)
    step *= share

    decrease = -dot(step, scale * (local.gradient - push) + hessian.product(step) / 2)  # (19), (20)
    violation = norm(residuals)
    gain = controls.optimizing * (violation - norm(residuals + local.jacobian.push(step)))  # (18)
    # Unlike (23), the penalty may fall, since a large one from far away would slow the end.
    penalty = jnp.where(state.last.accepted & controls.optimizing, 0.5, 1) * controls.penalty
    ample = 100 * (norm(local.multipliers / controls.weights) + norm(local.gradient))
    penalty = jnp.where((ample > 0) & controls.optimizing, jnp.minimum(penalty, ample), penalty)
    penalty = jnp.maximum(1.5 * least_penalty(decrease, gain, 0.3), penalty)
    noise = jnp.where(controls.optimizing, penalty, violation) * norm(
        controls.weights * local.rounding
    )
    noise += eps.eps * (
        dot(jnp.abs(local.gradient), setting.sizes(state)) + controls.barrier * barrier.count
    )

    change = scale * (step + _correction(setting, state, local, step))
    gaps = point.pairs.gaps + barrier.growth(change)
    w = point.w + change if barrier.box is None else barrier.box.project(point.w + change)
    negligible = controls.barrier <= least_barrier(setting, state, local) / eps.coarse
    proposal = Proposal(
        w=form.join(w[: form.size], gaps[0, form.size :] if form.slacks else 0),
        pairs=Pairs(gaps, jnp.where(probe, point.pairs.duals, duals)),
        predicted=decrease + penalty * gain,
        noise=10 * noise,
        length=share * jnp.maximum(norm(vertical), jnp.minimum(across.norm, radius)),
        share=share,
        dual_share=dual_share,
        gain=quotient(gain, violation, 1),
        sigma=sigma,
        newton=across.light & full,
        light=across.light
        & full
        & (share > 0.5)
        & ~probe
        & (negligible | ~jnp.any(barrier.present)),
        escaping=probe & (across.decrease + across.slope > 0),
    )
    controls = controls._replace(
        penalty=penalty,
        hessian_size=hessian_size,
        curvature=next_curvature(setting, state, local, hessian_size),
        factored=normals.hard if isinstance(normals, IterativeNormals) else 0,
    )
    products = across.products + (form.size if setting.solver.dense else 3)
    return state._replace(proposal=proposal, controls=controls, memory=memory), products
