"""SciPy's robust losses, as a change of residual: r·√(ρ(z)/z) has the square ρ(z), z = r²."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.backend import autodiff
from arcjax._src.linalg.precision import Precision

Loss = str | Callable[[Array], Array]


def _soft_l1(z: Array) -> Array:
    return 2 / (1 + jnp.sqrt(1 + z))


def _huber(z: Array) -> Array:
    beyond = jnp.where(z > 1, z, 1)
    return (2 * jnp.sqrt(beyond) - 1) / beyond


def _over_z(
    rho: Callable[[Array], Array], series: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    def ratio(z: Array) -> Array:
        small = z < Precision.of(z).coarse
        near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
        return jnp.where(small, series(near), rho(far) / far)

    return ratio


_RATIOS = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _over_z(jnp.log1p, lambda z: 1 - z / 2 + z**2 / 3 - z**3 / 4),
    "arctan": _over_z(jnp.arctan, lambda z: 1 - z**2 / 3),
}
LOSSES = ("linear", *_RATIOS)


def _users_ratio(loss: Callable[[Array], Array], z: Array) -> Array:
    """A constant in ρ changes no fit, and is left out."""

    def rows(entry: Array) -> Array:
        values = jnp.asarray(loss(entry[None]), z.dtype)
        if values.shape != (3, 1):
            raise ValueError(
                f"`loss` returned shape {values.shape} for one residual; return ρ, ρ′ and ρ″ of "
                "each entry, stacked to the shape (3, 1)."
            )
        return values[:, 0]

    small = z < Precision.of(z).stationarity
    at = jnp.where(small, z / 2, z)  # Near 0 the quotient cancels, and is ρ′ at the middle.
    value, slope, _ = jax.vmap(rows, out_axes=1)(at)
    return jnp.where(
        small, slope, (value - rows(jnp.zeros((), z.dtype))[0]) / jnp.where(small, 1, z)
    )


def soften(residuals: Array, loss: Loss, scale: Array | float) -> Array:
    if loss == "linear":
        return residuals
    z = (residuals / scale).astype(residuals.dtype) ** 2
    return residuals * jnp.sqrt(
        _RATIOS[loss](z) if isinstance(loss, str) else _users_ratio(loss, z)
    )


def influence(residuals: Array, loss: Loss, scale: Array | float) -> tuple[Array, Array]:
    """ψ and ψ′: the first two derivatives of half the loss, in each residual."""
    slopes = jax.grad(lambda values: jnp.sum(soften(values, loss, scale) ** 2) / 2)
    return autodiff.jvp(slopes, (residuals,), (jnp.ones_like(residuals),))
