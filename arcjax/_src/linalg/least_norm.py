"""The least-norm solution of a symmetric system that may be singular or indefinite."""

from typing import NamedTuple

import jax
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import arrays
from arcjax._src.backend.control import fori_loop, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, norm, quotient
from arcjax._src.linalg.krylov import Recurrence
from arcjax._src.linalg.precision import Precision

# A solution has settled if it hardly moves while its residual falls by this factor.
STAGE = 30


def balancing(matrix: Array) -> Array:
    """Factors for the rows and columns that leave 1 as the largest entry of each."""

    def equilibrate(_: int, scale: Array) -> Array:  # Ruiz (2001)
        largest = xp.max(xp.abs(matrix) * scale, axis=1) * scale
        return scale * quotient(1, xp.sqrt(largest), 1)

    diagonal = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    return fori_loop(0, 8, equilibrate, quotient(1, diagonal, 1))


def without_directions(columns: Array, unwanted: Array) -> Operator:
    """The orthogonal projection that removes the span of the `unwanted` columns."""
    order = xp.argsort(~unwanted)
    null = jax.numpy.linalg.qr(columns[:, order])[0] * unwanted[order]
    return lambda vector: vector - null @ (vector @ null)


def pseudo_inverse(matrix: Array, scale: Array, precision: Precision) -> Operator:
    """The rank is judged under a `balancing` scale, so that units do not decide it."""
    values, vectors = arrays.eigh(linalg.finite_or_zero(matrix * scale * scale[:, None]))
    kept = xp.abs(values) > 4 * len(matrix) * precision.rounding * linalg.largest(values)
    vectors = vectors * scale[:, None]
    in_range = without_directions(vectors, ~kept)
    inverse = xp.where(kept, 1 / values, 0)
    return lambda right: in_range(vectors @ (inverse * (in_range(right) @ vectors)))


class _Minres(NamedTuple):
    solution: Array
    vectors: tuple[Array, Array]
    directions: tuple[Array, Array]
    beta: Array
    rotations: tuple[Array, Array, Array, Array]
    residual: Array
    size: Array  # an estimate of the operator's norm
    remaining: Array
    earlier: Array  # the solution when the residual last met its target
    target: Array
    settled: Array


def minres(product: Operator, right: Array, precision: Precision, settle: bool = False) -> Array:
    """MINRES (Paige and Saunders, 1975). From zero it stays in the range of a consistent system.

    A small residual may hide any error along the least eigenvalues. With `settle`, it goes on to
    more digits, and until the solution stops moving too. It is NaN if that never happens.
    """
    recurrence = Recurrence(product)
    first, length = recurrence.normalize(right)

    def advance(state: _Minres) -> _Minres:
        (previous, current), (older, old) = state.vectors, state.directions
        following, alpha, beta = recurrence.advance(previous, current, state.beta)
        cos_older, sin_older, cos, sin = state.rotations
        far, lifted = sin_older * state.beta, cos_older * state.beta
        near, diagonal = cos * lifted + sin * alpha, cos * alpha - sin * lifted
        size = xp.maximum(state.size, xp.hypot(alpha, beta))
        # ‖Ar‖/‖r‖: where it vanishes, what is left of the residual is outside the range.
        reducible = xp.hypot(diagonal, cos * beta) > precision.accuracy * size
        pivot = xp.where(reducible, xp.hypot(diagonal, beta), xp.inf)
        direction = (current - near * old - far * older) / pivot
        residual = -beta / pivot * state.residual
        solution = state.solution + diagonal / pivot * state.residual * direction
        met = xp.abs(residual) <= state.target
        still = norm(solution - state.earlier) <= 4 * precision.coarse * norm(solution)
        exhausted = beta <= precision.half * pivot  # the Krylov space, or all of it that helps
        settled = met & (still | exhausted) if settle else met
        return _Minres(
            solution,
            (current, following),
            (old, direction),
            beta,
            (cos, sin, diagonal / pivot, beta / pivot),
            residual,
            size,
            ~settled * (state.remaining - 1),
            xp.where(met, solution, state.earlier),
            xp.where(met, xp.abs(residual) / STAGE, state.target),
            settled,
        )

    zeros, zero = xp.zeros_like(right), xp.zeros_like(length)
    most = xp.int32(20 * right.size) * (length > 0)
    start = _Minres(
        zeros,
        (zeros, first),
        (zeros, zeros),
        zero,
        (zero + 1, zero, zero + 1, zero),
        length,
        zero,
        most,
        zeros,
        (STAGE * precision.accuracy if settle else precision.half) * length,
        length == 0,
    )
    end = while_loop(lambda state: state.remaining > 0, advance, start)
    return xp.where(end.settled, end.solution, xp.nan) if settle else end.solution
