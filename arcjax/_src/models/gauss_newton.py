"""Models of ½‖r‖²: Gauss–Newton's JᵀJ, and a hybrid that adds Σ rᵢ∇²rᵢ once that matters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.control import by_platform, computed_once, cond, rarely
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
# Up to this many variables, n² forward passes fuse into one kernel, which beats n reverse ones.
FORWARD_UP_TO = 4


def _gains_little(point: Point, step: Step) -> Array:
    return step.light & (step.decrease < GOOD_GAIN * point.value)


class GaussNewtonProducts(Products):
    def product(self, point: Point, curvature: Curvature) -> Operator:
        _, push = autodiff.linearize(self.problem.function, point.x)
        pull = autodiff.linear_transpose(push, point.x)
        return lambda vector: pull(push(vector))[0]


@dataclasses.dataclass(frozen=True)
class HybridProducts(GaussNewtonProducts):
    rare: bool = False  # whether so few products are expected that compiling them costs more

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        return super().blank(x)[0], Curvature(exact=jnp.array(False))

    def refined(
        self, point: Point, curvature: Curvature, step: Step, doubt: Array
    ) -> tuple[Curvature, Work]:
        assert curvature.exact is not None
        exact = doubt | _gains_little(point, step) | curvature.exact
        return curvature._replace(exact=exact), Work()

    def product(self, point: Point, curvature: Curvature) -> Operator:
        exact = curvature.exact
        assert exact is not None

        def gradient(x: Array) -> Array:
            """Unless it is exact, the weights are r − r, so that only JᵀJ is left of its slope."""
            residual, pull = autodiff.vjp(self.problem.function, x)
            return pull(residual - jnp.where(exact, 0, lax.stop_gradient(residual)))[0]

        either = autodiff.linearize(gradient, point.x)[1]
        if self.rare:
            return either
        cheaper = super().product(point, curvature)
        return lambda v: by_platform(
            lambda: cond(exact, lambda: either(v), lambda: cheaper(v)), lambda: either(v)
        )


class GaussNewton(Tensors):
    def blank(self, x: Array) -> tuple[Point, Curvature]:
        point, curvature = super().blank(x)
        assert point.residual is not None
        return point, curvature._replace(
            units=jnp.ones_like(x) if precision.is_narrow(x) else None,
            rows=jnp.zeros((x.size, point.residual.size), x.dtype),
        )

    def at(self, x: Array, origin: Point, curvature: Curvature) -> Evaluation:
        residual, push = autodiff.linearize(self.problem.function, x)
        pull = autodiff.linear_transpose(push, x)

        def jacobian() -> Array:
            if x.size <= residual.size:
                return linalg.as_matrix(push, x)
            return linalg.as_matrix(lambda weights: pull(weights)[0], residual).T

        if x.size > EAGER_UP_TO:
            point = Point(x, dot(residual, residual) / 2, pull(residual)[0], residual)
            return Evaluation.of(point, lambda: self._squared(finite_or_zero(jacobian())))
        rows, residual = computed_once((jacobian(), residual))
        value, squared = dot(residual[None], residual)[0] / 2, self._squared(rows)
        point = Point(x, value, dot(rows, residual), residual)
        # A parameter thrown to where it has no effect would never come back.
        columns, long = squared.diagonal(), jnp.abs(x - origin.x) > jnp.abs(origin.x)
        thrown = long & (columns < COLLAPSE * curvature.diagonal())
        finite = jnp.isfinite(0 * value + 0 * columns + 0 * point.gradient + 0 * x)
        return Evaluation(point, jnp.all(finite & ~thrown), lambda: squared)

    def cost(self, point: Point, formed: Array | int) -> Work:
        return Work(products=formed * point.x.size)

    def _squared(self, rows: Array) -> Curvature:
        units = None
        if precision.is_narrow(rows):
            units = linalg.power_of_two(jnp.max(jnp.abs(rows), axis=1))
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
        function, residual, size = self.problem.function, point.residual, point.x.size
        assert residual is not None and curvature.exact is not None
        inverse = 1.0 if curvature.units is None else 1 / curvature.units

        def remainder(x: Array) -> Array:
            if size > FORWARD_UP_TO:
                product = autodiff.linearize(jax.grad(lambda y: dot(function(y), residual)), x)[1]
                return finite_or_zero(linalg.as_matrix(lambda v: product(v * inverse) * inverse, x))
            # Each pair of directions once, and then its entry in both places
            first, second = np.eye(size, dtype=x.dtype)[np.array(np.triu_indices(size))]
            bends = jax.vmap(_bend, (None, None, 0, 0))(
                function, x, first * inverse, second * inverse
            )
            places = first[:, :, None] * second[:, None] > 0
            entries = finite_or_zero(dot(bends, residual))[:, None, None]
            return jnp.sum(jnp.where(places | places.mT, entries, 0), axis=0)

        return curvature._replace(
            remainder=rarely(wanted & ~curvature.exact, remainder, point.x, curvature.remainder),
            exact=wanted | curvature.exact,
        )


def _without_remainder(curvature: Curvature) -> Curvature:
    zeros = jnp.zeros_like(curvature.tensors[0])
    return curvature._replace(remainder=zeros, exact=jnp.array(False))


def _bend(function: Operator, x: Array, first: ArrayLike, second: ArrayLike) -> Array:
    return autodiff.jvp(lambda y: autodiff.jvp(function, (y,), (second,))[1], (x,), (first,))[1]
