"""Whole matrices, and one Cholesky factor of size n however many constraints there are."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Evaluation, Factored, Factoring, Matrices, lifted
from arcjax._src.kkt.sparse import Elimination
from arcjax._src.linalg import factors
from arcjax._src.linalg.matrices import Full, Sparse


@dataclasses.dataclass(frozen=True)
class DenseAlgebra(Factoring):
    size: int

    @property
    def products(self) -> int:
        return self.size

    def evaluate(self, x: Array, weight: Any, multipliers: Array) -> Evaluation:
        at, *images = self.problem.oracle.lagrangian_images(x, weight, multipliers, None)
        hessian, columns = map(linalg.finite_or_zero, images)
        return Evaluation(*at, hessian=Full(hessian), jacobian=Full(columns.T))

    def blank(self, x: Array, values: Array) -> tuple[Full, Full]:
        zeros = lambda rows: Full(xp.zeros((rows, x.size), x.dtype))
        return zeros(x.size), zeros(values.size)

    def factor(self, matrices: Matrices, primal: Array, dual: Array) -> Factored:
        hessian, jacobian = matrices
        assert isinstance(hessian, Full) and isinstance(jacobian, Full)
        return _factor(hessian, jacobian, primal, dual)


class Densified(Elimination):
    """Sparse matrices, factored whole, which spares an accelerator the calls to the host."""

    def factor(self, hessian: Sparse, jacobian: Sparse, primal: Array, dual: Array) -> Factored:
        return _factor(hessian, jacobian, primal, dual)


def _factor(
    hessian: Full | Sparse, jacobian: Full | Sparse, primal: Array, dual: Array
) -> Factored:
    rows = jacobian.whole()
    matrix = hessian.whole() + linalg.matmul(rows.T / dual, rows)
    factor = factors.dense_factor(matrix + linalg.eye(primal.size, dual.dtype) * primal)
    solve = lifted(jacobian, dual, lambda rows: factor.backward(factor.forward(rows)))
    # A NaN anywhere in the factor spreads to this solve.
    last = factor.forward(xp.asarray(np.eye(1, primal.size), dual.dtype))
    return Factored(xp.isfinite(xp.sum(last)), solve)
