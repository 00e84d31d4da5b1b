"""The composite step from products alone: Lanczos in the constraints' null space."""

from jax import Array

from arcjax._src.backend.arrays import rsqrt
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Algebra
from arcjax._src.linalg import largest, norm, quotient
from arcjax._src.linalg.matrices import Products
from arcjax._src.linalg.normals import IterativeNormals
from arcjax._src.linalg.precision import Precision, almost_zero
from arcjax._src.methods.ssarcqk.factored import Parts, Request
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.subproblems import base
from arcjax._src.subproblems.lanczos import Lanczos

# The share of its gradient that the model is left with, at most.
FORCING = 0.01


def projected_parts(
    algebra: Algebra,
    lanczos: Lanczos,
    model: Model,
    request: Request,
    last_motion: Array,
) -> Parts:
    regularization, weight, _, _, probe, wanted = request
    size = model.size
    restoring = model.restoring
    optimizing = 1 - restoring
    precision = Precision.of(model.scale)
    free = model.scale > 0
    slope = largest(model.gradient) + restoring
    typical = 0.1 * slope + 1e-3 * model.curvature + weight + almost_zero(model.scale)
    # Near an active bound, this scales the barrier's curvature down to a typical one.
    scale = free * rsqrt(1 + model.barrier_hessian / typical)
    own = model.matrices.jacobian
    slacks = xp.pad(scale[size:], (model.equalities, 0))
    rows = optimizing * quotient(1, xp.hypot(own.row_norms(scale[:size]), slacks))
    jacobian = Products(
        lambda v: rows * model.push(scale * v), lambda y: scale * model.pull(rows * y)
    )
    precondition = algebra.preconditioner(own.scaled(rows, scale[:size]), (rows * slacks) ** 2)
    normals = IterativeNormals(jacobian, scale, precondition)

    def product(vector: Array) -> Array:
        step = scale * vector
        bend = xp.pad(model.matrices.hessian.push(step[:size]), (0, step.size - size))
        return scale * (
            bend + model.barrier_hessian * step + restoring * model.pull(model.push(step))
        )

    gradient = model.lagrangian + weight * model.barrier_gradient
    gradient = scale * (gradient + restoring * model.pull(model.residuals + model.multipliers))
    vertical = normals.restore(~probe * rows * model.residuals, regularization.radius)  # (4), (5)
    tilt = product(vertical)
    reduced = base.Quadratic(
        normals.project(gradient + tilt), product, restrict=normals.project
    )  # (7), (8)
    forcing = FORCING * xp.clip(last_motion, precision.half, 1)
    sigma = xp.maximum(
        regularization.sigma, norm(reduced.gradient) * precision.half / regularization.radius**2
    )
    asked = base.Request(sigma, forcing, probe, xp.array(False), wanted)
    horizontal, _ = lanczos.solve(reduced, asked, lanczos.init(scale))

    change = rows * normals.multipliers(gradient + tilt + product(horizontal.vector))
    change = change - restoring * (
        model.residuals + model.multipliers + model.push(scale * horizontal.vector)
    )
    return Parts(
        # A correction would cost one more projection.
        scale * xp.stack([horizontal.vector, vertical, 0 * vertical]),
        xp.stack([change, 0 * change, 0 * change]),
        sigma * horizontal.norm,
        xp.array(False),
        probe & (horizontal.decrease + horizontal.slope > 0),
        products=horizontal.products + 2,
        factorizations=xp.int32(algebra.preconditions),
    )
