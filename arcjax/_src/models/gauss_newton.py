"""Models of ½‖r‖²: Gauss–Newton's JᵀJ, and a hybrid that adds Σ rᵢ∇²rᵢ once that matters."""

import dataclasses
from collections.abc import Callable

from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend.control import computed_once, rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero, precision
from arcjax._src.linalg.polynomial import Polynomial, Root
from arcjax._src.models.base import EAGER_UP_TO, Evaluation, Products, Tensors, hessian_cost
from arcjax._src.subproblems.base import Step

# Gauss–Newton serves while a full step removes this share of f. Less shows a large residual.
GOOD_GAIN = 0.003
# A parameter whose column shrinks by this factor in one long step has lost its effect.
COLLAPSE = 1e-6


def _gains_little(point: Point, step: Step) -> Array:
    return step.light & (step.decrease < GOOD_GAIN * point.value)


class GaussNewtonProducts(Products):
    def products(self, curvature: Curvature) -> Callable[[Array], Operator]:
        return Partial(Oracle.gauss_newton_product, self.problem.oracle)


@dataclasses.dataclass(frozen=True)
class HybridProducts(GaussNewtonProducts):
    rare: bool = False  # whether so few products are expected that compiling them costs more

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        return super().blank(x)[0], Curvature(exact=xp.array(False))

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        assert curvature.exact is not None
        exact = doubt | _gains_little(point, step) | curvature.exact
        return curvature._replace(exact=exact), Work()

    def products(self, curvature: Curvature) -> Callable[[Array], Operator]:
        return Partial(Oracle.hybrid_product, self.problem.oracle, curvature.exact, self.rare)


class GaussNewton(Tensors):
    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = super().blank(x)
        assert point.residual is not None
        return point, curvature._replace(
            units=xp.ones_like(x) if precision.is_narrow(x) else None,
            rows=xp.zeros((x.size, point.residual.size), x.dtype),
        )

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        oracle = self.problem.oracle
        if x.size > EAGER_UP_TO:
            point, jacobian = oracle.linearized_residuals(x)
            return Evaluation.of(point, lambda: self._squared(finite_or_zero(jacobian())))
        residual, rows = computed_once(oracle.residuals_and_jacobian(x))
        value, squared = dot(residual[None], residual)[0] / 2, self._squared(rows)
        point = Point(x, value, dot(rows, residual), residual)
        # A parameter thrown to where it has no effect would never come back.
        columns, long = squared.diagonal(), xp.abs(x - origin.x) > xp.abs(origin.x)
        thrown = long & (columns < COLLAPSE * curvature.diagonal())
        finite = xp.isfinite(0 * value + 0 * columns + 0 * point.gradient + 0 * x)
        return Evaluation(point, xp.all(finite & ~thrown), lambda: squared)

    def cost(self, point: Point, formed: Array | int) -> Work:
        return Work(products=formed * point.x.size)

    def _squared(self, rows: Array) -> Curvature:
        units = None
        if precision.is_narrow(rows):
            units = linalg.power_of_two(xp.max(xp.abs(rows), axis=1))
            rows = rows / units[:, None]
        return Curvature((linalg.gram(rows),), units, rows)

    def polynomial(self, point: Point, curvature: Curvature, inverse: Array | float) -> Polynomial:
        assert curvature.rows is not None
        weights, remainder = self.weights(point, curvature, inverse), curvature.remainder
        remainder = 0.0 if remainder is None else remainder * (weights[:, None] * weights)
        root = Root(curvature.rows, weights, remainder)
        return super().polynomial(point, curvature, inverse)._replace(root=root)


class Hybrid(GaussNewton):
    @property
    def complete(self) -> bool:
        return True

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = super().blank(x)
        return point, _without_remainder(curvature)

    def _squared(self, rows: Array) -> Curvature:
        return _without_remainder(super()._squared(rows))

    def suffices(self, point: Point, curvature: Curvature, step: Step) -> Array:
        assert curvature.exact is not None
        return ~_gains_little(point, step) | curvature.exact

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        assert curvature.exact is not None
        wanted = doubt | _gains_little(point, step)
        return self.exact(point, curvature, wanted), hessian_cost(
            point.x, wanted & ~curvature.exact
        )

    def exact(self, point: Point, curvature: Curvature, wanted: Array) -> Curvature:
        residual = point.residual
        assert residual is not None and curvature.exact is not None
        inverse = 1.0 if curvature.units is None else 1 / curvature.units
        remainder = lambda x: self.problem.oracle.residual_curvature(x, residual, inverse)
        return curvature._replace(
            remainder=rarely(wanted & ~curvature.exact, remainder, point.x, curvature.remainder),
            exact=wanted | curvature.exact,
        )


def _without_remainder(curvature: Curvature) -> Curvature:
    zeros = xp.zeros_like(curvature.tensors[0])
    return curvature._replace(remainder=zeros, exact=xp.array(False))
