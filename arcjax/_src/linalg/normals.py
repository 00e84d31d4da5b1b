"""Least-squares problems in a constraint Jacobian A, which need not have full rank."""

import abc

import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import arrays
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot, norm, quotient
from arcjax._src.linalg.conjugate import conjugate_gradients
from arcjax._src.linalg.matrices import Matrix
from arcjax._src.linalg.precision import Precision


class Normals(abc.ABC):
    @abc.abstractmethod
    def multipliers(self, vector: Array) -> Array:
        """The least y that minimizes ‖vector − Aᵀy‖."""

    @abc.abstractmethod
    def project(self, vector: Array) -> Array:
        """Onto A's null space."""

    @abc.abstractmethod
    def restore(self, residual: Array, radius: Array | float) -> Array:
        """A v within `radius` that lowers ‖residual + Av‖."""


class DenseNormals(Normals):
    """By a truncated singular value decomposition."""

    def __init__(self, matrix: Array) -> None:
        left, values, right = arrays.svd(matrix)
        kept = values > 2 * max(matrix.shape) * Precision.of(matrix).rounding * values[0]
        self._left, self._right, self._values = left, right, values
        self._inverse = xp.where(kept, 1 / values, 0)
        size = matrix.shape[1]
        self._projector = xp.eye(size, dtype=matrix.dtype) - linalg.gram(right.T * kept)

    def multipliers(self, vector: Array) -> Array:
        return dot(self._left, self._inverse * dot(self._right, vector))

    def project(self, vector: Array) -> Array:
        return dot(self._projector, vector)

    def restore(self, residual: Array, radius: Array | float) -> Array:
        """Levenberg and Marquardt's step, for the least damping that fits among a few tried."""
        along = dot(self._left.T, residual)
        # Damping by ‖Aᵀc‖/radius always fits.
        most = norm(self._values * along) / radius
        ladder = np.concatenate([[0], 2.0 ** -(np.linspace(7, 0, 31) ** 2)])
        damping = most * ladder.astype(along.dtype)[:, None]
        steps = -along * self._inverse / (1 + damping * self._inverse**2)
        first = xp.minimum(xp.sum(dot(steps, steps) > radius**2), len(ladder) - 1)
        return dot(self._right.T, steps[first])


class IterativeNormals(Normals):
    """By conjugate gradients on AAᵀ."""

    def __init__(self, jacobian: Matrix, like: Array, precondition: Operator) -> None:
        self._jacobian, self._precondition = jacobian, precondition
        self._precision = Precision.of(like)

    def _solve(self, right: Array) -> Array:
        push, pull = self._jacobian.push, self._jacobian.pull
        shift = self._precision.definite  # Rows may be dependent.
        target = self._precision.projection**2 * dot(right, right)
        product = lambda vector: push(pull(vector)) + shift * vector
        most = 4 * right.size + 20
        end = conjugate_gradients(product, right, target, most, linalg.identity, self._precondition)
        return linalg.finite_or_zero(end.solution)

    def multipliers(self, vector: Array) -> Array:
        return self._solve(self._jacobian.push(vector))

    def project(self, vector: Array) -> Array:
        return vector - self._jacobian.pull(self.multipliers(vector))

    def restore(self, residual: Array, radius: Array | float) -> Array:
        """Powell's dogleg."""
        push, pull = self._jacobian.push, self._jacobian.pull
        newton, downhill = -pull(self._solve(residual)), -pull(residual)
        slope, bend = norm(downhill), norm(push(downhill))
        cauchy = downhill * xp.minimum(quotient(slope, bend) ** 2, quotient(radius, slope))
        leg, full = newton - cauchy, norm(newton) <= radius
        overlap, room = dot(cauchy, leg), xp.maximum(radius**2 - dot(cauchy, cauchy), 0)
        share = quotient(room, overlap + xp.sqrt(overlap**2 + dot(leg, leg) * room))
        step = xp.where(full, newton, cauchy + share * leg)
        better = norm(residual + push(step)) <= norm(residual + push(cauchy)) + 1e-3 * norm(
            residual
        )
        return xp.where(better, step, cauchy)
