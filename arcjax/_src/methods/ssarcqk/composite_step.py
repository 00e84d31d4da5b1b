"""The composite step of Pei et al.: a vertical part toward feasibility, and a horizontal one."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.linalg import Operator, dot
from arcjax._src.kernels.normals import Normals
from arcjax._src.kernels.precision import Precision
from arcjax._src.parts.problem import Problem
from arcjax._src.subproblems.base import Quadratic


class Hessian(NamedTuple):
    product: Operator
    matrix: Array | None

    @staticmethod
    def of_matrix(matrix: Array) -> "Hessian":
        return Hessian(lambda vector: dot(matrix, vector), matrix)

    def size(self, like: Array) -> Array:
        """A typical magnitude of the curvature."""
        if self.matrix is not None:
            return linalg.largest(self.matrix)
        probe = linalg.generic_vector(like.size, like.dtype)
        return linalg.finite_or_zero(linalg.norm(self.product(probe)) / linalg.norm(probe))


def lagrangian_hessian(
    problem: Problem, x: Array, weight: Any, multipliers: Array, padding: int, dense: bool
) -> Hessian:
    """That of weight·f − multipliersᵀc, with `padding` more variables that enter linearly."""

    def lagrangian(y: Array) -> Array:
        return weight * problem.objective(y) - dot(multipliers, problem.constraints(y))

    _, product = jax.linearize(jax.grad(lagrangian), x)
    if dense:
        return Hessian.of_matrix(
            jnp.pad(linalg.finite_or_zero(linalg.as_matrix(product, x)), (0, padding))
        )
    return Hessian(lambda vector: jnp.pad(product(vector[: x.size]), (0, padding)), None)


def horizontal_model(
    normals: Normals,
    hessian: Hessian,
    gradient: Array,
    vertical: Array,
    curvature: Array,
    probe: Array,
) -> Quadratic:
    """The model (7) and (8), with the projector ZZᵀ for the null-space basis Z.

    `curvature` is a typical one: it goes on the other directions, so that rounding finds none.
    """
    reduced = normals.project(gradient + hessian.product(vertical))
    if hessian.matrix is None or normals.projector is None:
        return Quadratic(reduced, hessian.product, restrict=normals.project)
    projector, eye = normals.projector, jnp.eye(gradient.size, dtype=gradient.dtype)
    matrix = linalg.matmul(linalg.matmul(projector, hessian.matrix), projector)
    precision = Precision.of(eye)
    margin = jnp.where(probe, precision.half, precision.rounding / 2)
    matrix += curvature * (eye - projector + margin * eye)
    return Quadratic(reduced, Hessian.of_matrix(matrix).product, matrix, restrict=normals.project)


def least_penalty(decrease: Array, feasibility_gain: Array, share: float) -> Array:
    """The μ at which the merit's predicted decrease is `share` of its penalty term's, (22)."""
    return linalg.quotient(-decrease, (1 - share) * feasibility_gain)
