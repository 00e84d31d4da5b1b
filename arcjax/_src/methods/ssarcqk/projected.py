"""The composite step from products alone: Lanczos in the constraints' null space."""

from jax import Array

from arcjax._src.backend.arrays import rsqrt
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Algebra
from arcjax._src.linalg import largest, norm, quotient
from arcjax._src.linalg.matrices import Products
from arcjax._src.linalg.normals import IterativeNormals
from arcjax._src.linalg.precision import Precision, almost_zero
from arcjax._src.methods.ssarcqk.factored import Parts
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.state import Controls
from arcjax._src.subproblems.base import Quadratic, Request
from arcjax._src.subproblems.lanczos import Lanczos

# The share of its gradient that the model is left with, at most.
FORCING = 0.01


def projected_parts(
    algebra: Algebra,
    lanczos: Lanczos,
    model: Model,
    controls: Controls,
    probe: Array,
    wanted: Array,
) -> Parts:
    size, restoring, optimizing = model.size, model.restoring, 1 - model.restoring
    precision, free = Precision.of(model.scale), model.scale > 0
    slope = largest(model.gradient) + restoring
    typical = 0.1 * slope + 1e-3 * model.curvature + controls.barrier + almost_zero(model.scale)
    # Near an active bound, this scales the barrier's curvature down to a typical one.
    scale = free * rsqrt(1 + model.stiffness / typical)
    own, slacks = model.matrices.jacobian, xp.pad(scale[size:], (model.equalities, 0))
    rows = optimizing * quotient(1, xp.hypot(own.row_norms(scale[:size]), slacks))
    jacobian = Products(
        lambda v: rows * model.push(scale * v), lambda y: scale * model.pull(rows * y)
    )
    precondition = algebra.preconditioner(own.scaled(rows, scale[:size]), (rows * slacks) ** 2)
    normals = IterativeNormals(jacobian, scale, precondition)

    def product(vector: Array) -> Array:
        step = scale * vector
        bend = xp.pad(model.matrices.hessian.push(step[:size]), (0, step.size - size))
        return scale * (bend + model.stiffness * step + restoring * model.pull(model.push(step)))

    gradient = model.lagrangian + controls.barrier * model.barrier
    gradient = scale * (gradient + restoring * model.pull(model.residuals + model.multipliers))
    vertical = normals.restore(~probe * rows * model.residuals, controls.radius)  # (4), (5)
    tilt = product(vertical)
    reduced = Quadratic(
        normals.project(gradient + tilt), product, restrict=normals.project
    )  # (7), (8)
    forcing = FORCING * xp.maximum(xp.sqrt(controls.forgetting), precision.half)
    sigma = xp.maximum(controls.sigma, norm(reduced.gradient) * precision.half / controls.radius**2)
    request = Request(sigma, forcing, probe, xp.array(False), wanted)
    across, _ = lanczos.solve(reduced, request, lanczos.init(scale))

    change = rows * normals.multipliers(gradient + tilt + product(across.vector))
    change = change - restoring * (
        model.residuals + model.multipliers + model.push(scale * across.vector)
    )
    return Parts(
        scale * xp.stack([across.vector, vertical]),
        xp.stack([change, 0 * change]),
        0 * scale,  # A correction would cost one more projection.
        sigma * across.norm,
        xp.array(False),
        probe & (across.decrease + across.slope > 0),
        across.products + 2,
        xp.int32(algebra.preconditions),
    )
