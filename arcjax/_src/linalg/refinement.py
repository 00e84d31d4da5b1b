"""Solves with a matrix, from a factor of one that is near it."""

from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.arrays import overwritten
from arcjax._src.backend.control import fori_loop, in_any_lane, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot, norm
from arcjax._src.linalg.precision import Precision


class _Round(NamedTuple):
    number: Array
    going: Array
    solution: Array
    residual: Array
    directions: Array
    images: Array  # of the directions; orthonormal
    moving: Array | None  # with `settle`, whether the last round changed each row's solution


def refine(
    product: Operator,
    solve: Operator,
    right: Array,
    rtol: float,
    most: int,
    wanted: Any,
    settle: bool = False,
) -> Array:
    """Solve for each row of `right` by GCR (Eisenstat, Elman and Schultz, 1983).

    `product` and the approximate `solve` act on all rows at once. Unlike plain refinement, this
    mends a few directions in which `solve` is far off, and its residual never grows.

    A small residual may hide any error along the least eigenvalues. With `settle`, it goes on until
    the solution stops moving too, and is NaN if that never happens.
    """
    right = xp.where(wanted, right, 0)
    target, half = rtol * norm(right), Precision.of(right).half

    def unfinished(size: Array, moving: Any) -> Array:
        return (size > target) | moving if settle else size > target

    def advance(last: _Round) -> _Round:
        """It leaves a row that has ended as it is."""

        def orthogonalize(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = dot(last.images[k], pair[1])[:, None]
            return pair[0] - overlap * last.directions[k], pair[1] - overlap * last.images[k]

        solution, residual = last.solution, last.residual
        direction, size = solve(residual), norm(residual)
        direction, image = fori_loop(
            xp.int32(0), last.number, orthogonalize, (direction, product(direction))
        )
        length = norm(image)
        # An image that all but vanishes shows a residual outside the matrix's range.
        useful = (unfinished(size, last.moving) & (length > half * size))[:, None]
        direction, image = (xp.where(useful, v / length[:, None], 0) for v in (direction, image))
        share = dot(image, residual)[:, None]
        solution, residual = solution + share * direction, residual - share * image
        moving = norm(share * direction) > half * norm(solution) if settle else None
        going = xp.any(useful[:, 0] & unfinished(norm(residual), moving))
        return _Round(
            last.number + 1,
            in_any_lane(going & (last.number + 1 < most)),
            solution,
            residual,
            overwritten(last.directions, last.number, direction),
            overwritten(last.images, last.number, image),
            moving,
        )

    empty = xp.zeros((most, *right.shape), right.dtype)
    going, moving = in_any_lane(xp.asarray(wanted)), target > 0 if settle else None
    start = _Round(
        xp.int32(0), going, xp.zeros_like(right), right, empty, xp.zeros_like(empty), moving
    )
    end = while_loop(lambda last: last.going, advance, start)
    if end.moving is None:
        return end.solution
    return xp.where(end.moving[:, None], xp.nan, end.solution)
