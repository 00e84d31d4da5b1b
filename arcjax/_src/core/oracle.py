"""The questions that a method or the certificate may ask about the user's functions.

Nothing else in a solve calls or differentiates them. Each answer is a query, or an operator whose
products are queries, so the code that asks runs under either driver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.control import by_platform, cond
from arcjax._src.backend.namespace import running, xp
from arcjax._src.backend.queries import (
    as_traced,
    evaluate,
    output_size,
    pytree,
    query,
    static,
    vmap,
)
from arcjax._src.core.point import Point
from arcjax._src.linalg import Operator, dot, finite_or_zero, polynomial
from arcjax._src.linalg.matrices import Full, Products, jacobian_of

# Up to this many variables, n² forward passes fuse into one kernel, which beats n reverse ones.
FORWARD_UP_TO = 4
# On the host they reuse the query of `residuals_along`, and take less time than a second trace.
HOST_FORWARD_UP_TO = 8


class Lagrangian(NamedTuple):
    """The functions at a point, for the Lagrangian weight·f − yᵀc."""

    value: Array  # f
    gradient: Array  # of f
    values: Array  # c
    lagrangian: Array  # its gradient


@pytree
class Oracle:
    function: Operator  # the objective, or the residuals if `squares`
    squares: bool = static()
    eq: Operator | None = None
    ineq: Operator | None = None
    hessian: Callable[[Array, Array], Array] | None = None  # the user's own product

    # These give values.

    @query
    def values(self, x: Array) -> Array:
        """The objective, or the residuals."""
        return self.function(x)

    @query
    def objective(self, x: Array) -> Array:
        value = self.function(x)
        return dot(value, value) / 2 if self.squares else value

    @query
    def constraints(self, x: Array) -> Array:
        """The equalities' values, then the inequalities'."""
        parts = [function(x) for function in (self.eq, self.ineq) if function is not None]
        return parts[0] if len(parts) == 1 else jnp.concatenate([x[:0], *parts])

    def count_residuals(self, x: Array) -> int:
        return output_size(self.function, x)

    def count_constraints(self, x: Array) -> tuple[int, int]:
        """The numbers of equalities and of inequalities."""
        count = lambda function: 0 if function is None else output_size(function, x)
        return count(self.eq), count(self.ineq)

    def total(self, x: Array) -> tuple[Array, Array]:
        """The sum of all values, and its gradient. They are finite if all of their terms are."""
        # Where it can, the host asks the same query as the first pass will.
        is_small = running.host is not None and x.size <= HOST_FORWARD_UP_TO
        if self.eq is not None or self.ineq is not None or self.squares and not is_small:
            return autodiff.value_and_grad(Partial(_sum_of_values, self), x)
        if self.squares:
            residual, rows = self.residuals_and_jacobian(x)
            return xp.sum(residual), xp.sum(rows, axis=1)
        point = self.first_order(x)
        return point.value, point.gradient

    # These give derivatives of the objective.

    @query
    def first_order(self, x: Array) -> Point:
        if not self.squares:
            return Point(x, *jax.value_and_grad(self.function)(x))
        residual, pullback = autodiff.vjp(self.function, x)
        return Point(x, dot(residual, residual) / 2, pullback(residual)[0], residual)

    def gradient(self, x: Array) -> Array:
        if running.host is not None:  # One query serves both.
            return self.first_order(x).gradient
        return jax.grad(self.objective)(x)

    def trial(self, x: Array, jacobian_known: bool) -> Point:
        """As `first_order`. If steps ask for a small Jacobian, the host reuses that query."""
        if running.host is None or not jacobian_known or x.size > HOST_FORWARD_UP_TO:
            return self.first_order(x)
        residual, rows = self.residuals_and_jacobian(x)
        return Point(x, dot(residual, residual) / 2, dot(rows, residual), residual)

    def second_order(self, x: Array) -> tuple[Point, Callable[[], Array]]:
        """The point, and a function that forms its Hessian."""
        if self.hessian is not None or running.host is not None:
            return self.first_order(x), lambda: linalg.as_matrix(self.hessian_product(x), x)
        # Under the compiled driver the Hessian reuses what the gradient computed.
        point, change = autodiff.linearize(self.first_order, x)
        return point, lambda: linalg.as_matrix(lambda vector: change(vector).gradient, x)

    def hessian_product(self, x: Array) -> Operator:
        if self.hessian is not None:
            return Partial(evaluate, self.hessian, x)
        if running.host is None:
            return autodiff.derivative(self.gradient, x)
        first_order = as_traced(Oracle.first_order, self, x)
        return autodiff.derivative(Partial(_gradient_from, first_order, self), x)

    def tensors(self, x: Array, order: int) -> tuple[Array, ...]:
        """The derivatives of orders 2 to `order`."""
        return autodiff.higher_tensors(Partial(Oracle.gradient, self), x, order)

    def taylor(self, point: Point, inverse: Array | float, order: int) -> polynomial.Polynomial:
        """The Taylor polynomial in the scaled step s/inverse, by directional derivatives."""
        gradient_at = Partial(_scaled_gradient, self, point.x, inverse)
        return polynomial.from_directions(point.gradient * inverse, gradient_at, order)

    # These give derivatives of the residuals.

    def linearized_residuals(self, x: Array) -> tuple[Point, Callable[[], Array]]:
        """The point, and a function that forms Jᵀ."""
        if running.host is not None:
            return self.first_order(x), lambda: self.residuals_and_jacobian(x)[1]
        residual, push, pull = autodiff.both_products(self.function, x)
        point = Point(x, dot(residual, residual) / 2, pull(residual), residual)
        return point, lambda: _transposed_jacobian(push, pull, x, residual)

    @query
    def residuals_and_jacobian(self, x: Array) -> tuple[Array, Array]:
        """r and Jᵀ."""
        if x.size <= self.count_residuals(x):
            residual, push = autodiff.linearize(self.function, x)
            return residual, linalg.as_matrix(push, x)
        residual, push, pull = autodiff.both_products(self.function, x)
        return residual, _transposed_jacobian(push, pull, x, residual)

    def gauss_newton_product(self, x: Array) -> Operator:
        """With JᵀJ."""
        if running.host is not None:
            return Partial(_product, Partial(Oracle.gauss_newton_product, self), x)
        _, push, pull = autodiff.both_products(self.function, x)
        return lambda vector: pull(push(vector))

    def hybrid_product(self, exact: Array, rare: bool, x: Array) -> Operator:
        """With the Hessian if `exact`, and else with JᵀJ. `rare` products get less code."""
        if running.host is not None:
            return self.hessian_product(x) if exact else self.gauss_newton_product(x)

        def gradient(y: Array) -> Array:
            """Unless it is exact, the weights are r − r, so that only JᵀJ is left of its slope."""
            residual, pull = autodiff.vjp(self.function, y)
            return pull(residual - jnp.where(exact, 0, lax.stop_gradient(residual)))[0]

        either = autodiff.derivative(gradient, x)
        if rare:
            return either
        cheaper = self.gauss_newton_product(x)
        return lambda v: by_platform(
            lambda: cond(exact, lambda: either(v), lambda: cheaper(v)), lambda: either(v)
        )

    def residual_curvature(self, x: Array, residual: Array, inverse: Array | float) -> Array:
        """Σ rᵢ∇²rᵢ, in the variables x/inverse."""
        if x.size > (FORWARD_UP_TO if running.host is None else HOST_FORWARD_UP_TO):
            return self._curvature_in_reverse(x, residual, inverse)
        # Each pair of directions is taken once, and its entry is then put in both places.
        first, second = np.eye(x.size, dtype=x.dtype)[np.array(np.triu_indices(x.size))]
        bends = vmap(lambda pair: self._bend(x, *pair))((first * inverse, second * inverse))
        places = first[:, :, None] * second[:, None] > 0
        entries = finite_or_zero(dot(bends, residual))[:, None, None]
        return xp.sum(xp.where(places | places.mT, entries, 0), axis=0)

    @query
    def _curvature_in_reverse(self, x: Array, residual: Array, inverse: Array | float) -> Array:
        product = autodiff.derivative(jax.grad(lambda y: dot(self.function(y), residual)), x)
        return finite_or_zero(linalg.as_matrix(lambda v: product(v * inverse) * inverse, x))

    @query
    def _bend(self, x: Array, first: Array, second: Array) -> Array:
        slope = lambda y: autodiff.jvp(self.function, (y,), (second,))[1]
        return autodiff.jvp(slope, (x,), (first,))[1]

    def residuals_along(self, x: Array, direction: Array) -> Array:
        """The second derivative of r along the direction."""
        return self._bend(x, direction, direction)

    # These give derivatives of the constraints, and of the Lagrangian weight·f − yᵀc.

    def constraint_jacobian(self, x: Array, dense: bool) -> Full | Products:
        return jacobian_of(Partial(Oracle.constraints, self), x, dense)

    def constraints_along(self, x: Array, direction: Array) -> Array:
        """The second derivative of c along the direction."""
        return autodiff.derivatives_along(Partial(Oracle.constraints, self), x, direction, 2)[2]

    @query
    def constraint_rows(self, x: Array, weights: Array) -> Array:
        """Each row of `weights` times J."""
        return jax.vmap(autodiff.vjp(self.constraints, x)[1])(weights)[0]

    @query
    def lagrangian(self, x: Array, weight: Any, multipliers: Array) -> Lagrangian:
        value, gradient = jax.value_and_grad(self.objective)(x)
        values, pull = autodiff.vjp(self.constraints, x)
        return Lagrangian(value, gradient, values, weight * gradient - pull(multipliers)[0])

    @query
    def lagrangian_gradient(self, multipliers: Array, x: Array) -> Array:
        """For a weight of 1, in one reverse pass."""
        return jax.grad(lambda y: self.objective(y) - dot(multipliers, self.constraints(y)))(x)

    def lagrangian_product(self, x: Array, weight: Any, multipliers: Array) -> Operator:
        """With its Hessian."""
        return autodiff.derivative(Partial(_lagrangian_gradient, self, weight, multipliers), x)

    @query
    def lagrangian_images(
        self, x: Array, weight: Any, multipliers: Array, directions: Array | None
    ) -> tuple[Lagrangian, Array, Array]:
        """With Hv and Jv for each row v of the `directions`; of the identity, if that is `None`."""

        def conditions(y: Array) -> tuple[tuple[Array, Array], Lagrangian]:
            at = self.lagrangian(y, weight, multipliers)
            return (at.lagrangian, at.values), at

        _, products, at = autodiff.linearize(conditions, x, has_aux=True)
        if directions is None:
            return at, *linalg.as_matrix(products, x)
        return at, *jax.vmap(products)(directions)


@query
def _product(operator_at: Callable[[Array], Operator], x: Array, vector: Array) -> Array:
    return operator_at(x)(vector)


def _gradient_from(first_order: Callable[..., Point], oracle: Oracle, x: Array) -> Array:
    return first_order(oracle, x).gradient


def _sum_of_values(oracle: Oracle, x: Array) -> Array:
    return jnp.sum(oracle.values(x)) + jnp.sum(oracle.constraints(x))


def _scaled_gradient(oracle: Oracle, x: Array, inverse: Array | float, step: Array) -> Array:
    return jax.grad(lambda scaled: oracle.objective(x + scaled * inverse))(step)


def _lagrangian_gradient(oracle: Oracle, weight: Any, multipliers: Array, x: Array) -> Array:
    return oracle.lagrangian(x, weight, multipliers).lagrangian


def _transposed_jacobian(push: Operator, pull: Operator, x: Array, residual: Array) -> Array:
    if x.size <= residual.size:
        return linalg.as_matrix(push, x)
    return linalg.as_matrix(pull, residual).T
