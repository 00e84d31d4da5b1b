"""The regularizer's norm, ‖scale·s‖. A scale that follows the Hessian frees it of x's units."""

import dataclasses
import functools
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.control import cond, in_any_lane
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Curvature, Point
from arcjax._src.linalg import quotient, typical
from arcjax._src.linalg.equilibration import BALANCED, GLANCE, PROBES, equilibrate
from arcjax._src.models.base import Products
from arcjax._src.subproblems.base import Step

# A step with this many products, or twice what exact arithmetic needs, is worth an equilibration,
# once in every so many products.
LONG_STEP, INTERVAL = 60, 200
# Rows within this factor of the typical one may share a unit, as a network's weights do. To balance
# them from the start would spread the many small eigenvalues, and favour weights of little effect.
# Up to so many variables there is no such cluster to spread.
ONE_UNIT, FEW_VARIABLES = 1e5, 64
# Without units of its own, the first step is at most this many times as long as x, or as 1.
FARTHEST_FIRST = 1e3
# A variable's curvature is too faint to give it a scale if its Newton step is this many times
# itself, and would gain this many times what a typical variable's does.
FAINT = 100


class Scaling(NamedTuple):
    scale: Array | None = None  # zeros until it is first measured
    credit: Array | None = None  # products spent toward the next equilibration
    inverse: Array | None = None  # of a scale that seldom changes


class Norm:
    """One whose scaled Hessian has entries near 1."""

    def blank(self, x: Array) -> Scaling:
        return Scaling(xp.zeros_like(x))

    def scale(self, scaling: Scaling) -> Array | float:
        assert scaling.scale is not None
        return scaling.scale

    def scales(self, scaling: Scaling) -> tuple[Array | float, Array | float]:
        """The scale and its inverse."""
        scale = self.scale(scaling)
        return scale, 1 / scale if scaling.inverse is None else scaling.inverse

    def update(
        self, scaling: Scaling, point: Point, curvature: Curvature, step: Step, stale: Array
    ) -> tuple[Scaling, Any]:
        """The scaling after `step`, which forgets the past if `stale`; and the products it took."""
        return scaling, 0

    def reach(self, value: Array, slope: Array, size: Array) -> Array:
        """How far the start suggests going, from f and the norms of its gradient and of x."""
        return xp.maximum(size, slope)  # The second is the length of Newton's step.


@dataclasses.dataclass(frozen=True)
class Fixed(Norm):
    """The Euclidean norm, or the user's weights."""

    weights: Array | float

    def blank(self, x: Array) -> Scaling:
        return Scaling()

    def scale(self, scaling: Scaling) -> Array | float:
        return self.weights

    def reach(self, value: Array, slope: Array, size: Array) -> Array:
        linear = quotient(xp.abs(value), slope)
        return xp.maximum(size, xp.minimum(linear, FARTHEST_FIRST * (size + 1)))


@dataclasses.dataclass(frozen=True)
class Diagonal(Norm):
    """The largest √|Hᵢᵢ| so far (Moré, 1978), of which each step keeps the share `memory`."""

    memory: float

    def update(
        self, scaling: Scaling, point: Point, curvature: Curvature, step: Step, stale: Array
    ) -> tuple[Scaling, Any]:
        diagonal = curvature.diagonal()
        kept = xp.where(stale & (diagonal > 0), 0, self.memory * self.scale(scaling))
        scale = xp.maximum(kept, diagonal)
        if curvature.rows is None:
            scale = xp.fmax(scale, _coupled(curvature.tensors[0], scale, point))
        return Scaling(xp.where(scale > 0, scale, _without_curvature(point))), 0


def _coupled(hessian: Array, scale: Array, point: Point) -> Array:
    """A floor for a variable whose diagonal entry is small only by chance.

    Its row's other entries show that, and f over x tells which of two variables it is.
    """
    coupling = xp.max(quotient(xp.abs(hessian), scale), axis=1)
    return xp.minimum(coupling, xp.sqrt(xp.abs(point.value)) / xp.abs(point.x))


def _without_curvature(point: Point) -> Array:
    """A scale with the right units for a variable that has no second derivative to give one."""
    level, zero = xp.sqrt(xp.abs(point.value)), point.x == 0
    scale = xp.abs(xp.where(zero, point.gradient, level) / xp.where(zero, level, point.x))
    return xp.where((scale > 0) & (scale < xp.inf), scale, 1)


@dataclasses.dataclass(frozen=True)
class Equilibrated(Norm):
    """A scale from products: at the start, after a long step, and when steps stop helping.

    As in `Diagonal`, a new one keeps the share `memory` of the last. Rows that fade on the way
    would otherwise let their variables run off, or spoil the steps to a singular minimizer.
    """

    model: Products
    memory: float

    def blank(self, x: Array) -> Scaling:
        return Scaling(xp.zeros_like(x), xp.int32(0), xp.zeros_like(x))

    def update(
        self, scaling: Scaling, point: Point, curvature: Curvature, step: Step, stale: Array
    ) -> tuple[Scaling, Any]:
        last, credit, inverse = scaling
        assert last is not None and credit is not None and inverse is not None
        first, credit = last[0] == 0, credit + step.products
        long = (step.products >= min(LONG_STEP, 2 * point.x.size)) & (credit > 0)
        wanted, product = first | long | stale, self.model.product(point, curvature)

        def measured() -> tuple[Array, Array, Array]:
            scale, level, _, _, products = equilibrate(
                product,
                xp.where(first, 1, last),
                wanted=wanted,
                glance=xp.where(first, GLANCE, PROBES),
                tolerated=ONE_UNIT if point.x.size > FEW_VARIABLES else BALANCED,
                seed=credit,
                floor=functools.partial(_least_rows, point),
            )
            # A stale scale is forgotten but for its mean, on which σ depends.
            kept = xp.maximum(scale * xp.sqrt(level), self.memory * last)
            scale = xp.where(stale & ~first, scale, kept)
            return scale, 1 / scale, products

        # A resumed solve has a scale, but not yet its inverse.
        scale, inverse, products = cond(
            in_any_lane(wanted | (inverse[0] == 0)), measured, lambda: (last, inverse, xp.int32(0))
        )
        return Scaling(scale, xp.where(long, -INTERVAL, credit), inverse), products


def _least_rows(point: Point, scale: Array, level: Array) -> Array:
    """A floor for a row that is small only by chance, as at an inflection.

    It never raises a scale, or a variable at 0 would be held there once the others are stationary.
    """
    slopes = xp.abs(point.gradient) / scale
    by_length, by_gain = slopes / xp.abs(point.x * scale), level * (slopes / typical(slopes)) ** 2
    return xp.minimum(xp.fmin(by_length, by_gain) / FAINT, level)
