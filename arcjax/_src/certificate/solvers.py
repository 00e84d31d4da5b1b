"""Minimizers of ½uᵀ(H + τI)u − bᵀu along a face, in scaled variables, by factors or products."""

import abc
from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.face import Face, Reduced
from arcjax._src.certificate.site import Site
from arcjax._src.core.point import Curvature
from arcjax._src.kkt.base import Factoring, Matrices
from arcjax._src.kkt.products import MatrixFree
from arcjax._src.kkt.system import factor_kkt
from arcjax._src.linalg import factors, quotient
from arcjax._src.linalg.matrices import Full, Matrix
from arcjax._src.linalg.normals import IterativeNormals


class Solved(NamedTuple):
    """Each field has a row for each right side."""

    steps: Array  # NaN if the matrix is not positive definite
    changes: Array  # of the multipliers


class Scaled(NamedTuple):
    """The factors that take a scaled step and scaled multipliers back. They are 0 off the face."""

    columns: Array
    rows: Array
    jacobian: Matrix | None

    @staticmethod
    def of(matrices: Reduced, face: Face) -> "Scaled":
        columns = face.free / matrices.scale
        if matrices.jacobian is None:
            return Scaled(columns, columns[:0], None)
        rows = quotient(face.active, matrices.jacobian.row_norms(columns))
        return Scaled(columns, rows, matrices.jacobian.scaled(rows, columns))


class Factor(abc.ABC):
    @abc.abstractmethod
    def solve(self, right: Array) -> Solved:
        """For each row b of `right`."""

    def restore(self, residuals: Array) -> Array:
        """A short scaled step that removes these scaled residuals of the constraints."""
        raise NotImplementedError


class Cholesky(Factor):
    """Of a whole Hessian, with no constraints."""

    def __init__(self, curvature: Curvature, scaled: Scaled, shift: Array) -> None:
        weights = scaled.columns if curvature.units is None else scaled.columns * curvature.units
        outer = weights[:, None] * weights
        added = xp.where(scaled.columns > 0, shift, 1) * linalg.eye(weights.size, weights.dtype)
        matrix = curvature.hessian() * outer + added
        if curvature.rows is None:
            self._factor = factors.dense_factor(matrix)
        else:
            remainder = added + (0 if curvature.remainder is None else curvature.remainder * outer)
            self._factor = factors.gram_factor(matrix, curvature.rows, weights, remainder)

    def solve(self, right: Array) -> Solved:
        return Solved(self._factor.backward(self._factor.forward(right)), right[:, :0])


class Saddle(Factor):
    """Of the KKT matrix, dense or sparse, as the default constrained method makes it."""

    def __init__(self, algebra: Factoring, hessian: Matrix, scaled: Scaled, shift: Array) -> None:
        columns, rows, jacobian = scaled
        assert jacobian is not None
        matrices = Matrices(hessian.scaled(columns, columns), jacobian)
        primal = xp.where(columns > 0, shift, 1)
        dual = (rows == 0).astype(rows.dtype)
        self._factor = factor_kkt(algebra, matrices, primal, dual, 1.0)
        self._size = columns.size

    def solve(self, right: Array) -> Solved:
        units = self._factor.units
        padded = xp.pad(right, ((0, 0), (0, units.size - self._size)))
        solution = xp.where(self._factor.definite, self._factor.solve(padded / units), xp.nan)
        return Solved(solution[:, : self._size], solution[:, self._size :])

    def restore(self, residuals: Array) -> Array:
        top = xp.zeros((1, self._size), residuals.dtype)
        return self._factor.roughly(top, -residuals[None])[0][0]


def factor_of(
    site: Site, algebra: Factoring | None, matrices: Reduced, scaled: Scaled, shift: Array
) -> Factor:
    if algebra is not None:
        return Saddle(algebra, matrices.hessian, scaled, shift)
    if isinstance(matrices.hessian, Full):
        return Cholesky(Curvature((matrices.hessian.entries,)), scaled, shift)
    assert site.local.curvature is not None
    return Cholesky(site.local.curvature, scaled, shift)


def normals_of(site: Site, scaled: Scaled) -> IterativeNormals | None:
    """Projections on the active constraints, where the Hessian is known only by products."""
    algebra = site.local.algebra
    if scaled.jacobian is None:
        return None
    assert isinstance(algebra, MatrixFree)
    precondition = algebra.preconditioner(scaled.jacobian, (scaled.rows == 0).astype(site.x.dtype))
    return IterativeNormals(scaled.jacobian, site.x, precondition)
