"""The little that the certificate knows of how a point was reached."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import finite_or_zero


class Path(NamedTuple):
    """A point alone gives no size to a variable that is near 0, nor to an f that is."""

    origin: Array
    extent: Array  # the largest |xᵢ| of any iterate
    height: Array  # |f| at the origin
    peak: Array  # the largest |f| of any iterate

    @staticmethod
    def starting(x: Array, carried: dict[str, Array] | None) -> "Path":
        fresh = Path(x, xp.abs(x), *xp.zeros(2, x.dtype))._asdict()
        known = fresh | (carried or {})
        return Path(*(known[name] for name in Path._fields))

    def sizes(self, x: Array) -> Array:
        """One for each variable. A variable that has never left 0 gets 1."""
        extent = xp.maximum(self.extent, xp.abs(x))
        return xp.where(extent > 0, extent, 1)

    def through(self, x: Array, value: Array, first: Array) -> "Path":
        size = finite_or_zero(xp.abs(value))
        height = xp.where(first, xp.maximum(self.height, size), self.height)
        extent = xp.maximum(self.extent, xp.abs(x))
        return Path(self.origin, extent, height, xp.maximum(self.peak, size))
