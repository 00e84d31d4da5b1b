"""The little that the certificate knows of how a point was reached."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.linalg import finite_or_zero


class Path(NamedTuple):
    """A point alone gives no size to a variable that is near 0, nor to an f that is."""

    origin: Array
    extent: Array  # the largest |xᵢ| of any iterate
    height: Array  # |f| at the origin
    peak: Array  # the largest |f| of any iterate

    @staticmethod
    def starting(x: Array, carried: dict[str, Array] | None) -> "Path":
        fresh = Path(x, jnp.abs(x), *jnp.zeros(2, x.dtype))._asdict()
        known = fresh | (carried or {})
        return Path(*(known[name] for name in Path._fields))

    def through(self, x: Array, value: Array, first: Array) -> "Path":
        size = finite_or_zero(jnp.abs(value))
        height = jnp.where(first, jnp.maximum(self.height, size), self.height)
        extent = jnp.maximum(self.extent, jnp.abs(x))
        return Path(self.origin, extent, height, jnp.maximum(self.peak, size))
