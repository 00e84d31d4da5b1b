"""The linear solve behind a derivative. Its residual is tested, and a failure gives NaN.

The matrix is symmetric, and may be singular: a solution need not be isolated, nor its constraints
independent. The derivative is then a least-squares solution.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import rarely
from arcjax._src.core.problem import Problem
from arcjax._src.kkt.base import Factoring, Matrices
from arcjax._src.kkt.choice import cheapest_algebra
from arcjax._src.kkt.system import factor_kkt
from arcjax._src.linalg import Operator, norm, quotient
from arcjax._src.linalg.equilibration import equilibrate
from arcjax._src.linalg.least_norm import balancing, minres, pseudo_inverse
from arcjax._src.linalg.refinement import refine
from arcjax._src.sets.domains import Projected

# The most unknowns, and entries in all tangents of one array, for an eigendecomposition. With
# constraints, it comes first only for few unknowns, as its test of rank coarsens with more.
DENSE_SIZE, DENSE_TANGENTS, FEW_UNKNOWNS = 300, 2**24, 24
# Solves with one factor, for a long trajectory in float32.
MOST_ROUNDS = 40
# The margin on each estimate of what a residual may be.
MARGIN = 4
ROW_PROBES = 8


class _Attempt(NamedTuple):
    solution: Array
    holds: Array


@dataclasses.dataclass(frozen=True)
class TangentSystem:
    problem: Problem
    x: Array
    multipliers: Array
    units: Array  # of x
    stiffness: Array  # that a barrier adds to each variable and row
    on_face: Operator  # leaves out what bounds hold, and inactive constraints

    def __call__(self, product: Operator, right: Array) -> Array:
        size = linalg.power_of_two(linalg.largest(right))
        right, algebra = right / size, self._algebra()
        if algebra is None:
            last = self._least_squares(product, right)
        else:
            first = algebra.on_platform(lambda chosen: self._by_factor(chosen, product, right))
            last = rarely(~first.holds, lambda b: self._least_squares(product, b), right, first)
        return jnp.where(last.holds, size * last.solution, jnp.nan)

    def _algebra(self) -> Factoring | None:
        problem, rows = self.problem, self.multipliers.size
        plain = problem.outer is None and not isinstance(problem.domain, Projected)
        if not plain or self.x.size + rows <= (FEW_UNKNOWNS if rows else DENSE_SIZE):
            return None
        algebra = cheapest_algebra(problem, self.x, rows)
        return algebra if isinstance(algebra, Factoring) else None

    def _by_factor(self, algebra: Factoring, product: Operator, right: Array) -> _Attempt:
        """The method's own factorization, of the matrix at the solution."""
        free, active = jnp.split(self.on_face(jnp.ones_like(right)), [self.x.size])
        at, columns = algebra.evaluate(self.x, 1, self.multipliers), free * self.units
        hessian, jacobian = algebra.matrices(at, self.x, 1, self.multipliers)
        level = linalg.largest(columns**2 * hessian.diagonal()) + linalg.largest(
            columns * at.gradient
        )
        columns /= jnp.sqrt(jnp.where(level > 0, level, 1))
        own, soft = jnp.split(self.stiffness, [self.x.size])
        rows = (active + (soft > 0)) * quotient(1, jacobian.row_norms(columns))
        matrices = Matrices(hessian.scaled(columns, columns), jacobian.scaled(rows, columns))
        curvature = self._typical_curvature(matrices.hessian.row_norms(free))
        primal = 1 - free + columns * own * columns
        dual = jnp.where(soft * rows > 0, rows / soft * rows, 1 - active)
        factor = factor_kkt(algebra, matrices, primal, dual, curvature)

        scale = jnp.concatenate([columns, active * rows]) / factor.units
        signs = jnp.concatenate([jnp.ones_like(free), -jnp.ones_like(active)])
        scaled = lambda vector: scale * product(scale * vector)
        solve = lambda rows: factor.solve(signs * rows) * factor.units
        right, rtol = scale * right, self.problem.precision.accuracy
        (solution,) = refine(
            jax.vmap(scaled), solve, right[None], rtol, MOST_ROUNDS, wanted=True, settle=True
        )
        return _Attempt(scale * solution, self._holds(scaled, right, solution, 0))

    def _typical_curvature(self, rows: Array) -> Array:
        """Of the Hessian's rows. A few stiff ones would rule a plain mean, and hide all others."""
        precision, most = self.problem.precision, linalg.largest(rows)
        typical = jnp.maximum(linalg.typical(rows), precision.eps * most)
        return jnp.where(most > precision.half, typical, 1)

    def _least_squares(self, product: Operator, right: Array) -> _Attempt:
        size, precision = right.size, self.problem.precision
        if size <= 8 or (size <= DENSE_SIZE and size * self.problem.width <= DENSE_TANGENTS):
            matrix = linalg.as_matrix(product, right)
            scale = balancing(matrix)
            solution = pseudo_inverse(matrix, scale, precision)(right)
            # The least residual is null in the user's units, and so it is measured in those.
            residual = right - linalg.dot(matrix, solution)
            terms = size**0.5 * precision.rounding * linalg.dot(jnp.abs(matrix), scale)
            null = jnp.abs(linalg.dot(matrix, residual)) <= MARGIN * terms * (
                norm(residual / scale) + norm(solution / scale)
            )
            scaled = lambda vector: scale * linalg.dot(matrix, scale * vector)
            holds = self._holds(scaled, scale * right, solution / scale, 0)
            return _Attempt(solution, holds | jnp.all(null))
        scale = self._balancing(product)
        scaled = lambda vector: scale * product(scale * vector)
        solution = minres(scaled, scale * right, precision, settle=True)
        return _Attempt(
            scale * solution, self._holds(scaled, scale * right, solution, precision.half)
        )

    def _balancing(self, product: Operator) -> Array:
        """First the Hessian's rows, and then the constraints' under that scale."""
        size, rows = self.x.size, self.multipliers.size
        images = lambda vector: product(jnp.pad(vector, (0, rows)))
        columns, level, *_ = equilibrate(lambda v: images(v)[:size], 1 / self.units, wanted=True)
        columns = 1 / (columns * jnp.sqrt(level))
        if not rows:
            return columns
        norms = linalg.row_norms(lambda v: images(columns * v)[size:], columns, ROW_PROBES)
        return jnp.concatenate([columns, quotient(1, norms, 1)])

    def _holds(self, product: Operator, right: Array, solution: Array, null: float) -> Array:
        """Whether the residual is small, or lies where eigenvalues are under the share `null`."""
        precision, residual = self.problem.precision, right - product(solution)
        image = product(linalg.generic_vector(right.size, right.dtype))
        size = quotient(norm(product(image)), norm(image))
        noise, most = precision.rounding * size * norm(solution), precision.coarse * norm(right)
        small = norm(residual) <= jnp.minimum(MARGIN * (precision.half * norm(right) + noise), most)
        return small | (norm(product(residual)) <= MARGIN * null * size * norm(residual))
