"""Taylor polynomials T(s) − T(0), from explicit tensors or from directional derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.backend import autodiff
from arcjax._src.linalg import Operator, dot


def derivatives_along(function: Operator, x: Array, direction: Array, count: int) -> list[Array]:
    """The 0th to `count`-th derivatives of t ↦ function(x + t·direction) at 0."""
    if count == 0:
        return [function(x)]
    lower, higher = autodiff.jvp(
        lambda y: derivatives_along(function, y, direction, count - 1), (x,), (direction,)
    )
    return [*lower, higher[-1]]


def higher_tensors(gradient: Operator, x: Array, order: int) -> tuple[Array, ...]:
    """The derivative tensors of orders 2 to `order`, from one nest of forward passes."""

    def up_to(y: Array, depth: int) -> tuple[Array, ...]:
        if depth == 1:
            return (gradient(y),)

        def last_and_all(z: Array) -> tuple[Array, tuple[Array, ...]]:
            tensors = up_to(z, depth - 1)
            return tensors[-1], tensors

        highest, lower = jax.jacfwd(last_and_all, has_aux=True)(y)
        return *lower, highest

    return up_to(x, order)[1:]


class Root(NamedTuple):
    """A Hessian as RRᵀ + remainder, with R = diag(weights)·rows. Forming RRᵀ loses digits."""

    rows: Array
    weights: Array
    remainder: Array | float


class Polynomial(NamedTuple):
    """A polynomial of degree `order` that vanishes at 0."""

    order: int
    gradient: Array
    # s ↦ [∇²f[s], ∇³f[s, s], …], each a vector
    contractions: Callable[[Array], list[Array]]
    # s ↦ the polynomial's Hessian there, as a product and, if it is explicit, as a matrix
    hessian: Callable[[Array], tuple[Operator, Array | None]]
    root: Root | None = None  # of the Hessian at 0
    tensors: tuple[Array, ...] = ()  # of orders 2 and up, if they are explicit

    def expanded(self, step: Array) -> tuple[Array, Array, Array | None]:
        """The value, the gradient, and from order 3 the value's terms of orders 0 to p."""
        vectors = [self.gradient, *self.contractions(step)]
        shares = [vector / math.factorial(j + 1) for j, vector in enumerate(vectors)]
        gradient = sum((vector / math.factorial(j) for j, vector in enumerate(vectors)), 0 * step)
        if self.order <= 2:
            return dot(sum(shares, 0 * step), step), gradient, None
        terms = dot(jnp.stack([0 * step, *shares]), step)
        return jnp.sum(terms), gradient, terms


def from_tensors(gradient: Array, tensors: tuple[Array, ...]) -> Polynomial:
    def contract(tensor: Array, step: Array, rank: int) -> Array:
        while tensor.ndim > rank:
            tensor = dot(tensor, step)
        return tensor

    def hessian(step: Array) -> tuple[Operator, Array | None]:
        if not tensors:
            return jnp.zeros_like, None
        matrix = tensors[0]
        for j, tensor in enumerate(tensors[1:], 1):
            matrix += contract(tensor, step, 2) / math.factorial(j)
        return lambda vector: dot(matrix, vector), matrix

    def contractions(step: Array) -> list[Array]:
        return [contract(tensor, step, 1) for tensor in tensors]

    return Polynomial(len(tensors) + 1, gradient, contractions, hessian, tensors=tensors)


def from_product(gradient: Array, product: Operator) -> Polynomial:
    return Polynomial(2, gradient, lambda step: [product(step)], lambda _: (product, None))


def from_directions(gradient: Array, gradient_at: Operator, order: int) -> Polynomial:
    """`gradient_at(s)` is ∇f(x + s). Memory is linear in n, and doubles with each order."""

    def contractions(step: Array) -> list[Array]:
        return derivatives_along(gradient_at, 0 * gradient, step, order - 1)[1:]

    def hessian(step: Array) -> tuple[Operator, None]:
        return autodiff.linearize(lambda s: polynomial.expanded(s)[1], step)[1], None

    polynomial = Polynomial(order, gradient, contractions, hessian)
    return polynomial
