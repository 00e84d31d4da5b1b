"""The convex sets that `within=` takes."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from arcjax._src.backend import checks


class Box(eqx.Module):
    """The set lower ≤ x ≤ upper, for `bounds=` or `within=`.

    Args:
        lower: `None`, a scalar, or a prefix of `x0`'s tree. A dict may leave keys out.
        upper: Likewise. Where it equals `lower`, the variable is fixed.
    """

    lower: Any = None
    upper: Any = None


class Ball(eqx.Module):
    """The set ‖x − center‖₂ ≤ radius, over all variables together.

    Args:
        radius: At least 0.
        center: A scalar, or a prefix of `x0`'s tree.
    """

    radius: Any = 1.0
    center: Any = 0.0

    def __check_init__(self) -> None:
        checks.at_least_zero("radius", self.radius)


class Simplex(eqx.Module):
    """The set x ≥ 0 with Σx = total, over all variables together.

    Args:
        total: At least 0.
    """

    total: Any = 1.0

    def __check_init__(self) -> None:
        checks.at_least_zero("total", self.total)


class Projection(eqx.Module):
    """A closed convex set, given by its Euclidean projection.

    Args:
        fn: Maps a pytree shaped as `x0` to the nearest point of the set. The functions of
            `optax.projections` fit. JAX must be able to differentiate it.
    """

    fn: Callable[[Any], Any]

    def __check_init__(self) -> None:
        checks.function("fn", self.fn, "fn(x) -> nearest point")
