"""SSARCqK and ARCqK: the choices that a user can make, and their defaults."""

from typing import Literal, Self

import equinox as eqx
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.core.algorithm import Algorithm, Method
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.kkt.choice import cheapest_algebra, dense_algebra, matrix_free
from arcjax._src.methods.arp.method import ARC
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.ssarcqk.algorithm import Interior
from arcjax._src.methods.ssarcqk.barrier import Barrier
from arcjax._src.methods.ssarcqk.point import Setting
from arcjax._src.methods.ssarcqk.published import PublishedSSARCqK
from arcjax._src.sets.domains import Bounds, Projected
from arcjax._src.subproblems.base import Subproblem
from arcjax._src.subproblems.dense import Dense
from arcjax._src.subproblems.lanczos import Lanczos
from arcjax._src.subproblems.shifts import Shifts


def _published(problem: Problem, x: Array, goal: Goal, lagrangian: bool = False) -> Algorithm:
    form = Slacked.of(problem, x)
    large = None if form.small and form.rows else matrix_free(problem, x, form.rows)
    return PublishedSSARCqK(goal, form, large, lagrangian)


class ARCqK(Method):
    """ARC whose subproblem is a set of shifted linear systems, all solved by one Lanczos process.

    The step solves (H + λI)s = −g for the shift that best meets λ = σ‖s‖ (Dussault and Orban;
    Pei et al., Algorithms 1 and 2). It is matrix-free, and handles no constraints.
    """

    _paper: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    @classmethod
    def as_published(cls) -> Self:
        """`SSARCqK.as_published()` without constraints."""
        return cls(_paper=True)

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if problem.constrained or problem.domain is not None:
            raise ValueError(
                "`method=ARCqK()` handles no constraints; pass method=ARC() for `bounds` or "
                "`within`, or SSARCqK() for `eq` and `ineq`."
            )
        return (
            _published(problem, x, goal)
            if self._paper
            else ARC(subproblem=Shifts())._fit(problem, x, goal)
        )


class SSARCqK(Method):
    """Sequential adaptive cubic regularization, for equalities, inequalities and bounds.

    Each step is a vertical part toward feasibility plus a horizontal part that minimizes a cubic
    model in the constraints' null space (Pei et al., Algorithm 2). Beyond the paper, it takes
    Jacobians of any rank, works in units of its own, and handles inequalities and bounds by a
    primal-dual barrier, so iterates stay strictly inside the bounds.

    The criticality measure is the norm of the Lagrangian's gradient in x and the slacks, each
    entry multiplied by the distance to the bound that it points at, where that is below 1.

    Args:
        subproblem: `Dense()` for whole matrices, or `Lanczos()` for Hessian products. `None` picks
            the cheapest of those and of a banded or sparse factorization.
    """

    subproblem: Subproblem | None = eqx.field(default=None, kw_only=True)
    _paper: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)
    _lagrangian: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.subproblem, Dense | Lanczos | None):
            raise TypeError(
                f"`subproblem` is {self.subproblem!r}; pass Dense(), Lanczos() or None."
            )

    @classmethod
    def as_published(cls, *, merit: Literal["objective", "lagrangian"] = "objective") -> Self:
        """Algorithm 2 with the paper's constants and β₀ = μ₋₁ = 1, for equalities only.

        The vertical step shrinks after a rejection, as (5) requires. The test is
        max(‖Zᵀg‖, ‖c‖) ≤ `tol`. If the shifts run out, the status is `STALLED`.

        Args:
            merit: What the penalty μ‖c‖ is added to. `"lagrangian"` is the variant of the paper's
                Table 6, f − yᵀc with the multipliers of the step's origin, and μ₋₁ = 0.1. It
                escapes the Maratos effect. The paper has no proof for it.
        """
        checks.one_of("merit", merit, ("objective", "lagrangian"))
        return cls(_paper=True, _lagrangian=merit == "lagrangian")

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if self._paper:
            if problem.ineq is not None or problem.domain is not None:
                raise ValueError(
                    "`method=SSARCqK.as_published()` handles `eq` only; pass method=SSARCqK()."
                )
            return _published(problem, x, goal, self._lagrangian)
        if isinstance(problem.domain, Projected):
            raise ValueError("`method=SSARCqK()` cannot handle this `within`; pass method=ARpGC().")
        if not problem.constrained:
            return ARC(subproblem=self.subproblem)._fit(problem, x, goal)
        problem.require_second_derivatives()
        form = Slacked.of(problem, x)
        choose = cheapest_algebra
        if self.subproblem is not None:
            choose = dense_algebra if self.subproblem.dense else matrix_free
        algebra = choose(problem, x, form.rows)
        lanczos = self.subproblem if isinstance(self.subproblem, Lanczos) else Lanczos()
        box = form.domain()
        assert box is None or isinstance(box, Bounds)
        sides = 2 if problem.domain is not None else int(box is not None)
        barrier = Barrier(box, sides, form.join(x))
        return Interior(goal, Setting(form, barrier, algebra, lanczos, goal))
