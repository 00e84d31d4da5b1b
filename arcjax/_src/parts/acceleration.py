"""Geodesic acceleration (Transtrum and Sethna, 2012): bend a step along a curved valley."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import factors, linalg
from arcjax._src.kernels.linalg import Operator, dot, norm
from arcjax._src.kernels.polynomial import derivatives_along


def accelerated(
    residuals: Operator,
    x: Array,
    step: Array,
    scale: Array | float,
    rows: Array,
    hessian: Array,
    shift: Array,
    free: Array,
) -> Array:
    """The scaled step, plus the part that cancels the residuals' second derivative along it."""
    bend = derivatives_along(residuals, x, step / scale, 2)[2]
    margin = shift + 4 * linalg.epsilon(x) * jnp.abs(linalg.diagonal(hessian))
    _, forward, backward = factors.dense_factor(hessian * (free & free[:, None]) + jnp.diag(margin))
    correction = backward(forward(free * dot(rows, bend)[None] / -2))[0]
    # A longer correction shows that the step has outrun the expansion.
    return jnp.where(norm(correction) <= norm(step) / 2, step + correction, step)
