"""Closed convex sets of flat vectors."""

import abc

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend import autodiff
from arcjax._src.backend.control import fori_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import pytree
from arcjax._src.linalg import Operator, dot, largest, norm, quotient
from arcjax._src.linalg.precision import Precision


class Domain(abc.ABC):
    @abc.abstractmethod
    def project(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def steps_from(self, x: Array, scale: Array | float) -> "Domain":
        """The scaled steps s for which x + s/scale is in the set."""

    @abc.abstractmethod
    def move(self, x: Array, step: Array, scale: Array | float) -> Array:
        """x + step/scale, in the set despite rounding."""

    @abc.abstractmethod
    def unblocked(self, x: Array, gradient: Array) -> Array:
        """The part of the gradient that the set leaves room to follow, in the gradient's units."""

    @abc.abstractmethod
    def noise(self, x: Array, gradient: Array) -> Array | float:
        """How much f changes when the projection rounds."""

    @abc.abstractmethod
    def derivative(self, outside: Array) -> Operator:
        """The projection's Jacobian, which is symmetric with eigenvalues in [0, 1]."""

    def displacement(self, x: Array, step: Array) -> Array:
        return self.project(x + step) - x

    def projected_gradient_norm(self, x: Array, gradient: Array) -> Array:
        return norm(self.displacement(x, -gradient))  # π, high-order (2.4)

    def linear_decrease(self, x: Array, gradient: Array) -> Array:
        """χ: the most that ⟨g, d⟩ falls over feasible d with ‖d‖ ≤ 1 (constrained LS (2.4)).

        The best d lies on the projected-gradient path, whose length grows with t.
        """
        size = norm(gradient)
        direction = -quotient(gradient, size)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            short = norm(self.displacement(x, xp.exp(middle) * direction)) <= 1
            return xp.where(short, middle, low), xp.where(short, high, middle)

        zero = xp.zeros_like(size)
        low, _ = fori_loop(0, 32, bisect, (zero, zero - xp.log(self._reach(x))))
        return xp.abs(dot(gradient, self.displacement(x, xp.exp(low) * direction)))

    def _reach(self, x: Array) -> float:
        """The reciprocal of the longest step whose projection still has digits."""
        return Precision.of(x).half


@pytree
class Bounds(Domain):
    lower: Array
    upper: Array

    def project(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def displacement(self, x: Array, step: Array) -> Array:
        return xp.clip(step, self.lower - x, self.upper - x)

    def steps_from(self, x: Array, scale: Array | float) -> "Bounds":
        return Bounds((self.lower - x) * scale, (self.upper - x) * scale)

    def move(self, x: Array, step: Array, scale: Array | float) -> Array:
        # A step that reaches a bound lands on it exactly, so that the bound counts as active.
        steps, near = self.steps_from(x, scale), 1 - Precision.of(x).rounding
        inside = xp.where(step >= near * steps.upper, self.upper, self.project(x + step / scale))
        return xp.where(step <= near * steps.lower, self.lower, inside)

    def derivative(self, outside: Array) -> Operator:
        return autodiff.derivative(Partial(Bounds.project, self), outside)

    def blocked(self, x: Array, gradient: Array) -> Array:
        pushed = (x <= self.lower) & (gradient > 0) | (x >= self.upper) & (gradient < 0)
        return pushed | (self.lower >= self.upper)

    def unblocked(self, x: Array, gradient: Array) -> Array:
        return xp.where(self.blocked(x, gradient), 0, gradient)

    def noise(self, x: Array, gradient: Array) -> float:
        return 0.0

    def _reach(self, x: Array) -> float:
        return Precision.of(x).vanished


@pytree
class Projected(Domain):
    """A set known only through its Euclidean projection, so its steps are never scaled."""

    projection: Operator
    origin: Array | float = 0.0

    def project(self, x: Array) -> Array:
        return self.projection(self.origin + x) - self.origin

    def steps_from(self, x: Array, scale: Array | float) -> "Projected":
        return Projected(self.projection, self.origin + x)

    def move(self, x: Array, step: Array, scale: Array | float) -> Array:
        return self.project(x + step)

    def stride(self, x: Array, gradient: Array) -> Array:
        """A t for which x − t·g keeps the digits of both terms."""
        size = largest(self.origin + x)
        return quotient(xp.where(size > 0, size, 1), largest(gradient), 1)

    def unblocked(self, x: Array, gradient: Array) -> Array:
        stride = self.stride(x, gradient)
        return -self.displacement(x, -stride * gradient) / stride

    def noise(self, x: Array, gradient: Array) -> Array:
        return 4 * Precision.of(x).rounding * norm(gradient) * norm(self.origin + x)

    def projected_gradient_norm(self, x: Array, gradient: Array) -> Array:
        # ‖P(x − tg) − x‖/t falls with t (high-order Lemma 3.7), so where g is lost in the
        # rounding of x, the value at a longer t is a lower bound that rounding cannot hide.
        longer = norm(self.unblocked(x, gradient)) * (self.stride(x, gradient) > 1)
        return xp.maximum(super().projected_gradient_norm(x, gradient), longer)

    def derivative(self, outside: Array) -> Operator:
        return autodiff.derivative(Partial(Projected.project, self), outside)
