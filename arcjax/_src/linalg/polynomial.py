"""Taylor polynomials T(s) − T(0), from explicit tensors or from directional derivatives."""

import math
from collections.abc import Callable
from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend import autodiff
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot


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
        terms = dot(xp.stack([0 * step, *shares]), step)
        return xp.sum(terms), gradient, terms


def from_tensors(gradient: Array, tensors: tuple[Array, ...]) -> Polynomial:
    def contract(tensor: Array, step: Array, rank: int) -> Array:
        while tensor.ndim > rank:
            tensor = dot(tensor, step)
        return tensor

    def hessian(step: Array) -> tuple[Operator, Array | None]:
        if not tensors:
            return xp.zeros_like, None
        matrix = tensors[0]
        for j, tensor in enumerate(tensors[1:], 1):
            matrix = matrix + contract(tensor, step, 2) / math.factorial(j)
        return lambda vector: dot(matrix, vector), matrix

    def contractions(step: Array) -> list[Array]:
        return [contract(tensor, step, 1) for tensor in tensors]

    return Polynomial(len(tensors) + 1, gradient, contractions, hessian, tensors=tensors)


def from_product(gradient: Array, product: Operator) -> Polynomial:
    return Polynomial(2, gradient, lambda step: [product(step)], lambda _: (product, None))


def from_directions(gradient: Array, gradient_at: Operator, order: int) -> Polynomial:
    """`gradient_at(s)` is ∇f(x + s). Memory is linear in n, and doubles with each order."""

    def contractions(step: Array) -> list[Array]:
        return autodiff.derivatives_along(gradient_at, 0 * gradient, step, order - 1)[1:]

    def hessian(step: Array) -> tuple[Operator, None]:
        return autodiff.derivative(Partial(_slope, gradient, gradient_at, order), step), None

    return Polynomial(order, gradient, contractions, hessian)


def _slope(gradient: Array, gradient_at: Operator, order: int, step: Array) -> Array:
    return from_directions(gradient, gradient_at, order).expanded(step)[1]
