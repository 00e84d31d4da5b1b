"""Newton's decrement, which sees down a narrow valley and past a saddle where no single entry does."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.certificate.allowances import ROUNDINGS, Allowances
from arcjax._src.certificate.constraints import Face
from arcjax._src.certificate.derivatives import Derivatives
from arcjax._src.kernels import factors
from arcjax._src.kernels.control import while_loop
from arcjax._src.kernels.linalg import quotient, tiny
from arcjax._src.parts.precision import Precision


def promises_nothing(
    eps: Precision, local: Derivatives, face: Face, extent: Array, allowed: Allowances
) -> Array:
    """Whether H is positive semidefinite on the free variables, and gᵀH⁻¹g is rounding."""
    curvature, size = local.curvature, extent.size
    assert curvature is not None
    weights = quotient(face.free, local.diagonal)
    stored = weights if curvature.units is None else weights * curvature.units
    outer, eye = stored[:, None] * stored, np.eye(size, dtype=extent.dtype)
    unseen = allowed.noise + allowed.energy

    # The least shift of the scaled H that keeps noise in g from passing for a decrease. A Jacobian
    # resolves H to twice as many digits.
    strict = size * eps.rounding
    if curvature.rows is not None:
        strict *= ROUNDINGS * eps.rounding * (1 + local.value / unseen)
    # Beside a line of minimizers H is slightly indefinite. That is no saddle if it cannot change f
    # over the variable's whole extent.
    weak = quotient(eps.accuracy * allowed.height, (local.diagonal * extent) ** 2)
    lenient = eps.half + jnp.minimum(weak, 1 / tiny(weak))

    def attempt(last: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = eye * jnp.where(stored > 0, jnp.where(last[0] == 0, strict, lenient), 1)
        matrix, gradient = curvature.hessian() * outer + shift, (face.gradient * weights)[None]
        if curvature.rows is not None:
            remainder = (
                shift if curvature.remainder is None else curvature.remainder * outer + shift
            )
            factor = factors.gram_factor(matrix, curvature.rows, stored, remainder)
            return last[0] + 1, jnp.sum(factor.forward(gradient) ** 2)
        # The noise in a residual stays in J's range. That in a gradient points anywhere.
        forward = factors.dense_factor(matrix).forward
        noise = jnp.sum(forward(eye * allowed.gradient * weights) ** 2)
        excused = jnp.minimum(noise, eps.coarse * allowed.height)
        return last[0] + 1, jnp.sum(forward(gradient) ** 2) - excused

    first = jnp.int32(0), jnp.full_like(unseen, jnp.nan)
    _, decrement = while_loop(lambda last: (last[0] < 2) & jnp.isnan(last[1]), attempt, first)
    return decrement <= ROUNDINGS * unseen
