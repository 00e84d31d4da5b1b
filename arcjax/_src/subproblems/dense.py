"""The cubic subproblem on an explicit Hessian."""

from typing import Any, ClassVar

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import checks
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import factors
from arcjax._src.linalg.precision import Precision, almost_zero
from arcjax._src.subproblems.base import Quadratic, Request, Step, Subproblem, quadratic_step
from arcjax._src.subproblems.secular import solve_secular


class Dense(Subproblem):
    """Find the cubic model's global minimizer from Cholesky factors of H + λI.

    It handles the hard case, in which the gradient is orthogonal to the leftmost eigenvector.
    Memory is O(n²), and time O(n³) for each of a few factorizations a step.

    Args:
        rtol: The relative accuracy of the step's length. `None` asks for nearly all digits.
    """

    rtol: float | None = None
    dense: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.rtol is not None:
            checks.between("rtol", self.rtol, 0, 1)

    def init(self, like: Array) -> Array:
        return xp.zeros((), like.dtype)

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        assert model.matrix is not None
        matrix, size = model.matrix, model.gradient.size
        precision = Precision.of(matrix)
        eye = linalg.eye(size, matrix.dtype)
        diagonal = linalg.diagonal(matrix)
        # Curvature within rounding of zero is not negative; a probe asks for much clearer proof.
        margin = xp.where(request.probe, precision.half, precision.rounding) * xp.abs(diagonal)
        margin = xp.where(diagonal == 0, almost_zero(matrix), margin)

        def factor(shift: Array) -> factors.Factor:
            shifted = matrix + eye * (margin + shift)
            if model.root is None:
                return factors.dense_factor(shifted)
            rows, weights, remainder = model.root
            added = shift + margin * ((diagonal == 0) | request.probe)
            return factors.gram_factor(shifted, rows, weights, remainder + eye * added)

        gershgorin = xp.sum(xp.abs(matrix), axis=1) - xp.abs(diagonal) - diagonal
        root, factorizations = solve_secular(
            factor,
            xp.where(request.probe, 0, model.gradient),
            request.sigma,
            deficit=(xp.max(-diagonal - margin, initial=0), xp.max(gershgorin, initial=0)),
            guess=xp.where(request.probe, 0, xp.sqrt(request.sigma) * memory),
            seed=linalg.generic_vector(size, matrix.dtype),
            rtol=precision.accuracy if self.rtol is None else self.rtol,
        )
        length = linalg.norm(root.step)
        curvature = root.energy - root.shift * length**2
        step = quadratic_step(
            root.step, length, linalg.dot(model.gradient, root.step), curvature, 0
        )._replace(factorizations=factorizations)
        # Where σ shapes the step, λ grows as √σ, which gives the next solve its first guess.
        return step, xp.where(step.light, 0, root.shift / xp.sqrt(request.sigma))


# The default. A rough length costs no evaluations, and saves a factorization on most steps.
ROUGH_DENSE = Dense(rtol=0.4)
