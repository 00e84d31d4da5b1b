"""Least-squares problems in a constraint Jacobian A, which need not have full rank."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import rarely, while_loop
from arcjax._src.kernels.linalg import Operator, dot, norm, quotient
from arcjax._src.kernels.precision import Precision
from arcjax._src.kernels.sparse import SparseJacobian

# Conjugate gradients that need more steps than this make a sparse factorization worth its cost.
EASY_STEPS = 40
# Products for the norms of A's rows, and the band in which their noisy estimates count as equal.
ROW_PROBES, ROW_BAND = 8, 3


class Jacobian(NamedTuple):
    push: Operator
    pull: Operator
    matrix: Array | None

    @staticmethod
    def of_matrix(matrix: Array) -> "Jacobian":
        return Jacobian(lambda v: dot(matrix, v), lambda y: dot(matrix.T, y), matrix)

    @staticmethod
    def at(function: Operator, x: Array, dense: bool) -> "Jacobian":
        value, push = jax.linearize(function, x)
        transpose = jax.linear_transpose(push, x)

        def pull(weights: Array) -> Array:
            return transpose(weights)[0]

        if not dense:
            return Jacobian(push, pull, None)
        matrix = (
            linalg.as_matrix(pull, value) if value.size < x.size else linalg.as_matrix(push, x).T
        )
        return Jacobian.of_matrix(linalg.finite_or_zero(matrix))

    def scaled(self, rows: Array, columns: Array) -> "Jacobian":
        if self.matrix is not None:
            return Jacobian.of_matrix(rows[:, None] * self.matrix * columns)
        return Jacobian(
            lambda v: rows * self.push(columns * v), lambda y: columns * self.pull(rows * y), None
        )

    def row_norms(self, columns: Array) -> Array:
        """Those of A·diag(columns); without a matrix, estimates good to a small factor."""
        if self.matrix is not None:
            return norm(self.matrix * columns)
        probes = linalg.generic_vector(ROW_PROBES * columns.size, columns.dtype)
        images = jax.vmap(self.push)(probes.reshape(ROW_PROBES, -1) * columns)
        sizes = linalg.finite_or_zero(norm(images.T)) * (3 / ROW_PROBES) ** 0.5
        return (sizes > 0) * linalg.typical(sizes) * linalg.outliers(sizes, ROW_BAND)


class Normals(abc.ABC):
    projector: Array | None = None

    @abc.abstractmethod
    def multipliers(self, vector: Array) -> Array:
        """The least y that minimizes ‖vector − Aᵀy‖."""

    @abc.abstractmethod
    def project(self, vector: Array) -> Array:
        """Onto A's null space."""

    @abc.abstractmethod
    def restore(self, residual: Array, radius: Array | float) -> tuple[Array, Array]:
        """A v within `radius` that lowers ‖residual + Av‖, and whether it is the full step."""


class DenseNormals(Normals):
    """By a truncated singular value decomposition."""

    def __init__(self, matrix: Array) -> None:
        left, values, right = lax.linalg.svd(matrix, full_matrices=False)
        kept = values > 2 * max(matrix.shape) * Precision.of(matrix).rounding * values[0]
        self._left, self._right, self._values = left, right, values
        self._inverse = jnp.where(kept, 1 / values, 0)
        size = matrix.shape[1]
        self.projector = jnp.eye(size, dtype=matrix.dtype) - linalg.gram(right.T * kept)

    def multipliers(self, vector: Array) -> Array:
        return dot(self._left, self._inverse * dot(self._right, vector))

    def project(self, vector: Array) -> Array:
        assert self.projector is not None
        return dot(self.projector, vector)

    def restore(self, residual: Array, radius: Array | float) -> tuple[Array, Array]:
        """Levenberg and Marquardt's step, for the least damping that fits among a few tried."""
        along = dot(self._left.T, residual)
        # Damping by ‖Aᵀc‖/radius always fits.
        most = norm(self._values * along) / radius
        ladder = np.concatenate([[0], 2.0 ** -(np.linspace(7, 0, 31) ** 2)])
        damping = most * ladder.astype(along.dtype)[:, None]
        steps = -along * self._inverse / (1 + damping * self._inverse**2)
        first = jnp.minimum(jnp.sum(dot(steps, steps) > radius**2), len(ladder) - 1)
        return dot(self._right.T, steps[first]), first == 0


class IterativeNormals(Normals):
    """By conjugate gradients on AAᵀ, with a sparse factor on the CPU once they prove slow."""

    def __init__(
        self, jacobian: Jacobian, like: Array, sparse: SparseJacobian | None, hard: Array
    ) -> None:
        self._jacobian, self._precision = jacobian, Precision.of(like)
        self._shift = self._precision.definite  # Rows may be dependent.
        self._precondition, self.hard = linalg.identity, hard
        if sparse is None:
            return
        probe = jacobian.push(linalg.generic_vector(like.size, like.dtype))
        self.hard = hard = hard | ~self._solve(probe, jnp.where(hard, 0, EASY_STEPS))[1]
        on_cpu = lax.platform_dependent(cpu=lambda: hard, default=lambda: jnp.zeros_like(hard))
        entries = rarely(
            on_cpu,
            lambda ones: sparse.entries(jacobian.push, jacobian.pull, ones),
            jnp.ones_like(like),
            jnp.zeros(sparse.rows.size, like.dtype),
        )

        def factored(right: Array) -> Array:
            return rarely(hard, lambda r: sparse.solve(entries, self._shift, r), right, right)

        self._precondition = lambda right: lax.platform_dependent(
            right, cpu=factored, default=linalg.identity
        )

    def _solve(self, right: Array, most: Array | int | None = None) -> tuple[Array, Array]:
        push, pull, _ = self._jacobian
        target = self._precision.projection**2 * dot(right, right)

        def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, solution, residual, direction, previous = carry
            conditioned = self._precondition(residual)
            energy = dot(residual, conditioned)
            direction = conditioned + quotient(energy, previous) * direction
            image = push(pull(direction)) + self._shift * direction
            length = energy / dot(direction, image)
            return (
                count + 1,
                solution + length * direction,
                residual - length * image,
                direction,
                energy,
            )

        most = 4 * right.size + 20 if most is None else most
        zero = jnp.zeros_like(right)
        _, solution, residual, _, _ = while_loop(
            lambda carry: (carry[0] < most) & (dot(carry[2], carry[2]) > target),
            advance,
            (jnp.int32(0), zero, right, zero, zero[0]),
        )
        return linalg.finite_or_zero(solution), dot(residual, residual) <= target

    def multipliers(self, vector: Array) -> Array:
        return self._solve(self._jacobian.push(vector))[0]

    def project(self, vector: Array) -> Array:
        return vector - self._jacobian.pull(self.multipliers(vector))

    def restore(self, residual: Array, radius: Array | float) -> tuple[Array, Array]:
        """Powell's dogleg."""
        push, pull, _ = self._jacobian
        newton, downhill = -pull(self._solve(residual)[0]), -pull(residual)
        slope, bend = norm(downhill), norm(push(downhill))
        cauchy = downhill * jnp.minimum(quotient(slope, bend) ** 2, quotient(radius, slope))
        leg, full = newton - cauchy, norm(newton) <= radius
        overlap, room = dot(cauchy, leg), jnp.maximum(radius**2 - dot(cauchy, cauchy), 0)
        share = quotient(room, overlap + jnp.sqrt(overlap**2 + dot(leg, leg) * room))
        step = jnp.where(full, newton, cauchy + share * leg)
        better = norm(residual + push(step)) <= norm(residual + push(cauchy)) + 1e-3 * norm(
            residual
        )
        return jnp.where(better, step, cauchy), full & better
