"""A Hessian known only by products, beside a Jacobian that is stored where that is cheap."""

import dataclasses
from typing import Any

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.kkt.base import Algebra, Evaluation, Matrices
from arcjax._src.kkt.sparse import Elimination
from arcjax._src.linalg import Operator, factors, identity
from arcjax._src.linalg.matrices import Full, Matrix, Products, Sparse
from arcjax._src.linalg.precision import Precision


@dataclasses.dataclass(frozen=True)
class MatrixFree(Algebra):
    whole: bool = False  # whether the Jacobian is stored whole
    elimination: Elimination | None = None  # or else by its pattern, with a diagonal for a Hessian

    @property
    def products(self) -> int:
        return 0

    @property
    def preconditions(self) -> bool:
        return self.whole or self.elimination is not None

    def jacobian(self, x: Array) -> Matrix:
        jacobian = self.problem.oracle.constraint_jacobian(x, self.whole)
        if self.elimination is None:
            return jacobian
        colouring = self.elimination.colouring
        assert isinstance(jacobian, Products)
        images = vmap(jacobian.forward)(colouring.seeds(x.dtype))
        return colouring.jacobian_from(images, self.problem.oracle, x)

    def evaluate(self, x: Array, weight: Any, multipliers: Array) -> Evaluation:
        at = Evaluation(*self.problem.oracle.lagrangian(x, weight, multipliers))
        return at._replace(jacobian=self.jacobian(x)) if self.preconditions else at

    def blank(self, x: Array, values: Array) -> tuple[None, Matrix | None]:
        if self.elimination is not None:
            return None, Sparse.zeros(self.elimination.colouring.jacobian, x)
        return None, Full(xp.zeros((values.size, x.size), x.dtype)) if self.whole else None

    def matrices(self, at: Evaluation, x: Array, weight: Any, multipliers: Array) -> Matrices:
        bend = self.problem.oracle.lagrangian_product(x, weight, multipliers)
        return Matrices(Products(bend, bend), at.jacobian or self.jacobian(x))

    def preconditioner(self, jacobian: Matrix, dual: Array) -> Operator:
        if isinstance(jacobian, Full):
            matrix = factors.shifted(linalg.gram(jacobian.entries) + xp.diag(dual))
            inverse = factors.inverse_cholesky(matrix)
            return lambda right: linalg.dot(inverse.T, linalg.dot(inverse, right))
        if not isinstance(jacobian, Sparse) or self.elimination is None:
            return identity
        ones = xp.ones(jacobian.places.shape[1], dual.dtype)
        diagonal = jacobian.row_norms(ones) ** 2 + dual
        dual = xp.where(diagonal > 0, dual + Precision.of(dual).half * diagonal, 1)
        nothing = Sparse.zeros(self.elimination.colouring.hessian, dual)
        factored = self.elimination.factor(nothing, jacobian, ones, dual)
        return lambda right: factored.solve(0 * ones[None], right[None])[1][0]
