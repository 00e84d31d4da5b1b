"""Solves with a matrix, from a factor of one that is near it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import fori_loop, in_any_lane, while_loop
from arcjax._src.kernels.linalg import Operator, dot, norm
from arcjax._src.kernels.precision import Precision


class _Round(NamedTuple):
    number: Array
    going: Array
    solution: Array
    residual: Array
    directions: Array
    images: Array  # of the directions; orthonormal


def refine(
    product: Operator, solve: Operator, right: Array, rtol: float, most: int, wanted: Any
) -> Array:
    """Solve for each row of `right` by GCR (Eisenstat, Elman and Schultz, 1983).

    `product` and the approximate `solve` act on all rows at once. Unlike plain refinement, this
    mends a few directions in which `solve` is far off, and its residual never grows.
    """
    right = jnp.where(wanted, right, 0)
    target, half = rtol * norm(right), Precision.of(right).half

    def advance(last: _Round) -> _Round:
        """It leaves a row that has ended as it is."""

        def orthogonalize(k: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = dot(last.images[k], pair[1])[:, None]
            return pair[0] - overlap * last.directions[k], pair[1] - overlap * last.images[k]

        solution, residual = last.solution, last.residual
        direction, size = solve(residual), norm(residual)
        direction, image = fori_loop(
            jnp.int32(0), last.number, orthogonalize, (direction, product(direction))
        )
        length = norm(image)
        # An image that all but vanishes shows a residual outside the matrix's range.
        useful = ((size > target) & (length > half * size))[:, None]
        direction, image = (jnp.where(useful, v / length[:, None], 0) for v in (direction, image))
        share = dot(image, residual)[:, None]
        solution, residual = solution + share * direction, residual - share * image
        going = jnp.any(useful[:, 0] & (norm(residual) > target)) & (last.number + 1 < most)
        return _Round(
            last.number + 1,
            in_any_lane(going),
            solution,
            residual,
            last.directions.at[last.number].set(direction, mode="promise_in_bounds"),
            last.images.at[last.number].set(image, mode="promise_in_bounds"),
        )

    empty = jnp.zeros((most, *right.shape), right.dtype)
    start = _Round(
        jnp.int32(0), in_any_lane(jnp.asarray(wanted)), jnp.zeros_like(right), right, empty, empty
    )
    return while_loop(lambda last: last.going, advance, start).solution
