"""Solves with [[H + diag(primal), −Aᵀ], [A, diag(dual)]], where `dual` may be zero.

The matrix that is factored has a little added to both diagonals, so that it needs no pivoting and
A no full rank. Refinement takes that out again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.arrays import rsqrt
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.kkt.base import Factoring, Matrices
from arcjax._src.linalg import Operator, dot
from arcjax._src.linalg.precision import Precision, is_narrow
from arcjax._src.linalg.refinement import refine

# The most solves with one factor, and the roundings of each pivot that are added to it.
MOST_ROUNDS, PIVOT_ROUNDINGS = 16, 4


class Approximate(NamedTuple):
    definite: Array  # whether the matrix has the inertia of a minimizer
    is_definite_along: Callable[[Array], Array | bool]  # a step, which may disprove `definite`
    solve: Operator  # for rows of right sides, in the `units`
    units: Array  # in which the equations weigh alike
    compliance: Array  # of each row: about how far a unit of its multiplier moves it
    softening: float  # the share of that which was added to `dual`

    def roughly(self, top: Array, bottom: Array) -> list[Array]:
        """One solve for each row of the right sides, without refinement."""
        right = xp.concatenate([top, bottom], axis=1) / self.units
        return xp.split(self.solve(right), [top.shape[1]], axis=1)


def factor_kkt(
    algebra: Factoring, matrices: Matrices, primal: Array, dual: Array, curvature: Array | float
) -> Approximate:
    """`curvature` is a typical one, and positive."""
    (hessian, jacobian), precision = matrices, Precision.of(primal)
    stiffness = xp.abs(hessian.diagonal()) + primal + curvature
    compliance = jacobian.row_norms(rsqrt(stiffness)) ** 2
    compliance = xp.where(compliance > 0, compliance, 1 / curvature)
    # Half of the digits go to each side: to the constraints, and to curvature along them. A chain
    # of k constraints needs a softening below 1/k², which float32 allows only in a precise factor.
    softening = precision.accuracy if algebra.precise else precision.half
    softened, rounding = dual + softening * compliance, PIVOT_ROUNDINGS * precision.rounding
    penalty = 0 if algebra.precise else jacobian.column_norms(rsqrt(softened)) ** 2
    # What is added for Aᵀdiag(dual)⁻¹A hides as much negative curvature, so a step is checked too.
    # In float32 it would hide far too much, and there it is a single eps.
    hides = is_narrow(primal) and not algebra.precise
    floor = rounding * (stiffness + penalty * (precision.eps / rounding if hides else 1))
    factored = algebra.factor(matrices, primal + floor, softened)
    units = xp.sqrt(xp.concatenate([stiffness, dual + compliance]))

    def solve(rows: Array) -> Array:
        top, bottom = xp.split(rows * units, [primal.size], axis=1)
        return xp.concatenate(factored.solve(top, bottom), axis=1)

    def is_definite_along(step: Array) -> Array | bool:
        if algebra.precise:
            return True
        image = hessian.push(step) + (primal + rounding * stiffness) * step
        return dot(step, image) + xp.sum(jacobian.push(step) ** 2 / softened) >= 0

    return Approximate(factored.definite, is_definite_along, solve, units, compliance, softening)


def solve_kkt(
    factor: Approximate,
    matrices: Matrices,
    diagonals: tuple[Array, Array],
    right: tuple[Array, Array],
    wanted: Any,
) -> list[Array]:
    """The steps and the multipliers' changes, for each row of the right sides.

    Rows that are inconsistent need a `dual` above 0.
    """
    (hessian, jacobian), (primal, dual), size = matrices, diagonals, right[0].shape[1]
    precision = Precision.of(primal)

    def product(vector: Array) -> Array:
        step, change = vector[:size], vector[size:]
        top = hessian.push(step) + primal * step - jacobian.pull(change)
        return xp.concatenate([top, jacobian.push(step) + dual * change]) / factor.units

    rows, wanted = xp.concatenate(right, axis=1) / factor.units, factor.definite & wanted
    solution = refine(vmap(product), factor.solve, rows, precision.projection, MOST_ROUNDS, wanted)
    return xp.split(solution, [size], axis=1)
