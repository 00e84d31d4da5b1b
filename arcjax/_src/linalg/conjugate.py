"""Conjugate gradients, which stop at the first direction without positive curvature."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot, quotient


class Krylov(NamedTuple):
    products: Array
    solution: Array
    residual: Array
    direction: Array  # the last one, which has negative curvature unless the matrix is `definite`
    square: Array  # of the residual
    energy: Array  # its product with its preconditioned self
    curvature: Array  # along that direction

    @property
    def definite(self) -> Array:
        return self.curvature > 0

    @staticmethod
    def starting(right: Array) -> "Krylov":
        square = dot(right, right)
        one = xp.ones_like(square)
        return Krylov(xp.int32(0), 0 * right, right, 0 * right, square, one, one)


def conjugate_gradients(
    product: Operator,
    right: Array,
    target: Array,
    most: Array | int,
    restrict: Operator,
    precondition: Operator | None,
) -> Krylov:
    """It ends once the residual's square is at most `target`, or after `most` products."""

    def advance(last: Krylov) -> Krylov:
        descent = last.residual if precondition is None else precondition(last.residual)
        energy = last.square if precondition is None else dot(descent, last.residual)
        direction = descent + energy / last.energy * last.direction
        image = product(direction)
        curvature = dot(direction, image)
        length = quotient(energy, curvature)
        residual = restrict(last.residual - length * image)
        solution = last.solution + length * direction
        square = dot(residual, residual)
        return Krylov(last.products + 1, solution, residual, direction, square, energy, curvature)

    start = Krylov.starting(restrict(right))
    going = lambda last: last.definite & (last.square > target) & (last.products < most)
    return while_loop(going, advance, start)
