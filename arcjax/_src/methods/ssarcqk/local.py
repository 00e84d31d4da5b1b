"""The barrier problem near the current point, in scaled steps s, where w moves by scale·s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from arcjax._src.kernels import linalg
from arcjax._src.kernels.normals import DenseNormals, IterativeNormals, Jacobian, Normals
from arcjax._src.methods.ssarcqk.composite_step import Hessian, lagrangian_hessian
from arcjax._src.methods.ssarcqk.state import Setting, State


class Local(NamedTuple):
    scale: Array
    jacobian: Jacobian  # weighted and scaled
    normals: Normals
    residuals: Array  # weighted, with rounding noise set to zero
    rounding: Array  # in each unweighted residual
    gradient: Array  # of f, or of ½‖c‖² while restoring; unscaled
    multipliers: Array
    lagrangian: Array  # its gradient, without the bounds' terms
    dual_residual: Array  # the scaled norm of that gradient, with them


def localize(setting: Setting, state: State, jacobian: Jacobian, rounding: Array) -> Local:
    form, barrier, point, controls = setting.form, setting.barrier, state.point, state.controls
    weights = controls.weights
    # Near an active bound, this scales the barrier's curvature down to a typical one.
    stiffness = barrier.curvature(point.pairs) / controls.curvature
    metric = form.join(jnp.ones(form.size, form.dtype), weights[form.equalities :] ** 2)
    scale = barrier.free * lax.rsqrt(metric + stiffness)

    binding = jacobian.scaled(controls.optimizing * weights, scale)
    if binding.matrix is not None:
        normals = DenseNormals(binding.matrix)
    else:
        normals = IterativeNormals(binding, scale, setting.sparse, controls.factored > 0)
    residuals = form.residuals(point.values, point.w)
    residuals = weights * jnp.where(jnp.abs(residuals) <= rounding, 0, residuals)
    gradient = jnp.where(controls.optimizing, point.gradient, jacobian.pull(weights * residuals))
    force = barrier.force(point.pairs.duals)
    multipliers = weights * normals.multipliers(scale * (gradient - force))
    lagrangian = gradient - jacobian.pull(multipliers)
    return Local(
        scale,
        jacobian.scaled(weights, scale),
        normals,
        residuals,
        rounding,
        gradient,
        multipliers,
        lagrangian,
        linalg.norm(scale * (lagrangian - force)),
    )


def barrier_hessian(setting: Setting, state: State, local: Local) -> tuple[Hessian, Array]:
    """The scaled Hessian of the barrier problem's Lagrangian, and its size without the barrier."""
    form, barrier, point, controls = setting.form, setting.barrier, state.point, state.controls
    scale, jacobian, restoring = local.scale, local.jacobian, controls.restoring
    # An inequality's least-squares multiplier may have the wrong sign; its slack's dual has not.
    own, duals = local.multipliers, barrier.force(point.pairs.duals)[form.size :]
    signed = jnp.where(own[form.equalities :] > 0, own[form.equalities :], duals)
    multipliers = jnp.concatenate([own[: form.equalities], signed])
    multipliers = jnp.where(controls.optimizing, multipliers, -controls.weights * local.residuals)
    hessian = lagrangian_hessian(
        setting.problem,
        point.w[: form.size],
        1 - restoring,
        multipliers,
        form.slacks,
        setting.solver.dense,
    )
    diagonal = scale**2 * barrier.curvature(point.pairs) + controls.curvature * ~barrier.free
    size = hessian.size(scale) + restoring
    if hessian.matrix is not None and jacobian.matrix is not None:
        matrix = scale[:, None] * hessian.matrix * scale + jnp.diag(diagonal)
        return Hessian.of_matrix(matrix + restoring * linalg.gram(jacobian.matrix.T)), size

    def product(vector: Array) -> Array:
        squares = restoring * jacobian.pull(jacobian.push(vector))
        return scale * hessian.product(scale * vector) + diagonal * vector + squares

    return Hessian(product, None), size
