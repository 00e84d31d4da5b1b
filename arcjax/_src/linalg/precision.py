"""What rounding does to f, to the constraints and to x. Each power of eps has its name here.

The noise in f takes the `magnitude` Σ|Hᵢᵢ|xᵢ². It has the units of f whatever those of x are.
"""

import dataclasses
from typing import Any

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import largest, tiny

# A variable that heads for 0 has no size of its own. Below this share of the largest value that it
# has had, it counts as 0. So this is also the farthest start, as a ratio, that a solve can resolve.
VANISHING = 2.0**-100


@dataclasses.dataclass(frozen=True)
class Precision:
    eps: float

    @staticmethod
    def of(array: Any) -> "Precision":
        return Precision(float(xp.finfo(array.dtype).eps))

    @property
    def rounding(self) -> float:
        """The relative error of a few operations."""
        return 4 * self.eps

    @property
    def rank(self) -> float:
        """The share of a Jacobian's largest singular value below which another is rounding."""
        return 25 * self.rounding

    @property
    def definite(self) -> float:
        """A shift that keeps a semidefinite matrix with a diagonal near 1 definite."""
        return self.eps**0.9

    @property
    def accuracy(self) -> float:
        """Three quarters of the digits, which is what a long sum can be trusted to keep."""
        return self.eps**0.75

    @property
    def projection(self) -> float:
        """Two thirds of the digits, which an iteration on AAᵀ still reaches if A is ill-posed."""
        return self.eps**0.65

    @property
    def half(self) -> float:
        """Half of the digits. A relative change in x of this size changes f by rounding."""
        return self.eps**0.5

    @property
    def stationarity(self) -> float:
        """The share to which a gradient's terms cancel once f can show no more gain."""
        return self.eps**0.4

    @property
    def compliance(self) -> float:
        """The least reciprocal of a penalty, in c's terms, that leaves multipliers their digits."""
        return self.eps**0.3

    @property
    def coarse(self) -> float:
        """A quarter of the digits: well above any rounding, and still small."""
        return self.eps**0.25

    @property
    def nearness(self) -> float:
        """The share of x's size within which a first-order method counts a bound as reached."""
        return self.eps**0.2

    @property
    def vanished(self) -> float:
        """Twice the digits: what is left of a square when its root is rounding."""
        return self.eps**2

    def noise(self, value: Array, magnitude: Array | None = None) -> Array:
        """In f: from its own sums, from underflow, and from rounding x in a sum of squares."""
        size = xp.abs(value)
        own = self.accuracy * size + tiny(value)
        if magnitude is None:
            return own
        return own + self.rounding * xp.sqrt(size) * xp.sqrt(magnitude)

    def negligible(self, value: Array, magnitude: Array | None) -> Array:
        """The decrease below which Newton's step has no digits of x left to mend."""
        own = self.accuracy**2 * xp.abs(value) + tiny(value)
        return own if magnitude is None else own + self.vanished * magnitude

    def cancellation(self, value: Array, height: Array) -> Array:
        """The noise that f may have if it is a difference, and has been as large as `height`."""
        return self.half * xp.abs(value) + self.accuracy * height

    def about_to_underflow(self, decrease: Array) -> Array:
        """Past an underflow, a function that only fades toward 0 would look like its minimum."""
        return decrease <= tiny(decrease) / self.eps

    def abyss(self, height: Array) -> Array:
        """A value so far below that of a start with this |f| that f must be unbounded."""
        return -height / self.vanished


def is_narrow(array: Any) -> bool:
    """Whether ordinary data, such as lengths in metres, can have squares outside the dtype."""
    return array.dtype.itemsize < 8


def least_squarable(array: Any) -> float:
    """The least number whose square does not underflow. Its reciprocal's does not overflow."""
    return tiny(array) ** 0.5


def almost_zero(array: Any) -> float:
    """A stand-in for 0 that can be squared, or divided by, with room to spare."""
    return tiny(array) ** 0.4


def safe_squares(value: Array) -> Array:
    """Whether this sum of squares leaves room for its gradient and for its last decreases."""
    return (value > least_squarable(value)) & (value < 1 / almost_zero(value))


def largest_sigma(like: Array) -> float:
    return tiny(like) ** -0.75


def within_range(sigma: Array) -> Array:
    """σ, held to where σ‖s‖ neither overflows nor vanishes."""
    return xp.clip(sigma, tiny(sigma) ** 0.75, largest_sigma(sigma))


def diverged(x: Array, value: Array) -> Array:
    """Whether x is about to overflow when squared, or f has fallen nearly as far as it can."""
    return (largest(x) > tiny(x) ** -0.45) | (value < -(tiny(x) ** -0.75))
