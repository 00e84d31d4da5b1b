"""The covariance of fitted parameters, and quantiles for confidence bands."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.config import own_modes
from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import fori_loop
from arcjax._src.kernels.factors import inverse_cholesky, shifted
from arcjax._src.kernels.linalg import gram, quotient, safe_norm
from arcjax._src.kernels.precision import Precision


class Spread(NamedTuple):
    """What the data say about the parameters, for errors of unit variance."""

    # In the variables scale·x:
    root: Array  # root·rootᵀ is the covariance along the directions that the data determine
    blind: Array  # its orthonormal columns span the other directions
    scale: Array
    rank: Array

    def errors(self, gradients: Array) -> Array:
        """The standard errors of the quantities with these gradients."""
        return safe_norm(gradients / self.scale @ self.root)

    def undetermined(self, gradients: Array) -> Array:
        """Whether the quantities with these gradients move along a blind direction."""
        threshold = Precision.of(self.root).stationarity
        scaled = gradients / self.scale
        return safe_norm(scaled @ self.blind) > threshold * safe_norm(scaled)


def spread(columns: Array, free: Array, normals: Array | None, precision: Precision) -> Spread:
    """From Jᵀ, within the null space of the `normals` and of the entries that are not `free`."""
    size = len(columns)
    scale = safe_norm(columns)
    scale = jnp.where(scale > 0, scale, 1)
    allowed = jnp.diag(free.astype(columns.dtype))
    if normals is not None:
        normals = free * normals / scale
        normals = quotient(normals, safe_norm(normals)[:, None])
        allowed -= jnp.linalg.pinv(normals) @ normals
    rows = allowed @ (columns / scale[:, None])

    inverse = inverse_cholesky(shifted(gram(rows)))
    values, vectors = jnp.linalg.eigh(gram(inverse @ rows))
    square = jax.scipy.linalg.solve_triangular(
        inverse, vectors * jnp.sqrt(jnp.maximum(values, 0)), lower=True
    )
    square = jnp.concatenate([square, jnp.eye(size, dtype=scale.dtype) - allowed], axis=1)
    directions, singular, _ = jnp.linalg.svd(linalg.finite_or_zero(square), full_matrices=False)
    kept = singular > 25 * precision.rounding * singular[0]
    directions = allowed @ directions
    rank = jnp.sum(kept) - size + jnp.round(jnp.trace(allowed))
    return Spread(
        jnp.where(kept, directions / singular, 0), directions * ~kept, scale, rank.astype(jnp.int32)
    )


@jax.custom_jvp
def unit_covariance(columns: Array, root: Array) -> Array:
    """root·rootᵀ, with the derivative of (JᵀJ)⁻¹, since that of an SVD can be infinite."""
    return gram(root)


@unit_covariance.defjvp
@own_modes()
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    covariance = unit_covariance(*primals)
    half = (covariance @ tangents[0]) @ (covariance @ primals[0]).T
    return covariance, -half - half.T


def student_quantile(level: Array, dof: Array) -> Array:
    """The t with P(|T| ≤ t) = level. An infinite `dof` gives the normal's."""
    normal = jax.scipy.special.ndtri((1 + level) / 2)
    few = jnp.minimum(dof, 200)

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bracket) / 2
        tails = jax.scipy.special.betainc(few / 2, 0.5, few / (few + jnp.exp(2 * middle)))
        short = tails > 1 - level
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    exact = jnp.exp(fori_loop(0, 50, bisect, (0 * normal - 20, 0 * normal + 20))[0])
    # Abramowitz and Stegun, 26.7.5
    first, second = (normal**2 + 1) / 4, (5 * normal**4 + 16 * normal**2 + 3) / 96
    return jnp.where(dof > few, normal * (1 + first / dof + second / dof**2), exact)
