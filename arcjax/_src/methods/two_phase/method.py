"""ARpGC, short-step ARC and SSSD: three rules for one two-phase scheme."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from arcjax._src import checks
from arcjax._src.kernels.convex import TARGET_NORM
from arcjax._src.kernels.linalg import Operator
from arcjax._src.methods.arp.method import ARC, COCARC, ARp
from arcjax._src.methods.base import Algorithm, Method
from arcjax._src.methods.composite.algorithm import ProxLinear
from arcjax._src.methods.composite.rules import DefaultRules, Rules
from arcjax._src.methods.two_phase.algorithm import TwoPhase
from arcjax._src.methods.two_phase.published import LongSteps, ShortSteps
from arcjax._src.methods.two_phase.stages import Stages
from arcjax._src.methods.two_phase.state import Merit
from arcjax._src.parts.problem import Goal, Outer, Problem
from arcjax._src.parts.slacks import Slacked


def _within_set(form: Slacked, function: Operator, **fields: Any) -> Problem:
    plain = {"domain": form.domain(), "eq": None, "ineq": None, "squares": False}
    return form.problem.derived(function, **plain | fields)


def _least_squares(form: Slacked, method: ARp) -> Merit:
    def inner(residuals: Operator, w: Array) -> Algorithm:
        problem = _within_set(form, residuals, squares=True)
        return method._choices(problem, w).assemble(problem, Goal())

    return Merit(inner, lambda state: state.point.residual, 2, method.order)


class _Targets(Method):
    _delta: float = eqx.field(static=True, default=0.5, kw_only=True, repr=False)
    _paper: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        checks.between("delta", self._delta, 0, 1)

    @classmethod
    def as_published(cls, *, delta: float = 0.5) -> Self:
        """The paper's algorithm: one stage, no scaling, ε_D = `tol` and ε_P = `feasibility_tol`.

        f falls by about ε_P a target, so give loose tolerances.

        Args:
            delta: δ; phase 1 ends at ‖c‖ < δ·ε_P.
        """
        return cls(_delta=delta, _paper=True)

    def _two_phase(self, form: Slacked, goal: Goal, merit: Merit, short_steps: bool) -> TwoPhase:
        if not self._paper:
            return TwoPhase(goal, Stages(form, goal, merit, self._delta, short_steps))
        schedule = ShortSteps if short_steps else LongSteps
        return TwoPhase(goal, schedule(form, goal, merit, self._delta))


class ARpGC(_Targets):
    """Adaptive regularization of order p for general constraints.

    Phase 1 applies `ARpCC` to ½‖c‖², and phase 2 to ½‖(c, f − t)‖² for falling targets t (Cartis,
    Gould and Toint, 2015, Algorithm 3.1). Inequalities get slacks. The default scales f and c by
    their gradients, and repeats both phases with ε_P falling tenfold. The criticality measure is
    the scaled one, π_Λ/‖(y, 1)‖. It handles every kind of constraint, `within` too.

    Args:
        order: p, at least 1.
    """

    order: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        checks.order(self.order)

    @classmethod
    def as_published(cls, order: int = 2, *, delta: float = 0.5) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Algorithm 3.1 on `ARp.as_published(order)`, with ε_D = `tol` and ε_P = `feasibility_tol`.

        f falls by about ε_P a target, so give loose tolerances.

        Args:
            order: p.
            delta: δ.
        """
        return cls(order, _delta=delta, _paper=True)

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if not problem.constrained:
            method = ARp.as_published(self.order) if self._paper else ARp(self.order)
            return method._fit(problem, x, goal)
        form = Slacked(problem, x)
        inner = ARp.as_published(self.order) if self._paper else ARp(self.order, hessian="exact")
        return self._two_phase(form, goal, _least_squares(form, inner), False)


class ShortStepARC(_Targets):
    """`ARpGC` at order 2, with a target that moves after every successful step.

    The target keeps ‖(c, f − t)‖ at ε_P (Cartis, Gould and Toint, 2013, Algorithm 4.1; with
    inequalities, 2015, Algorithm 3.1). As published, it steps by `COCARC`.
    """

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if not problem.constrained:
            return (COCARC.as_published() if self._paper else ARC())._fit(problem, x, goal)
        form = Slacked(problem, x)
        inner = ARC(hessian="exact")
        if self._paper:
            inner = (ARC if form.domain() is None else COCARC).as_published()
        return self._two_phase(form, goal, _least_squares(form, inner), True)


class SSSD(_Targets):
    """Short-step steepest descent: the two phases with first derivatives only.

    Each step is one of `minimize_composite` on ‖c‖ + |f − t| (Toint's slides, 2011). It needs
    O(ε⁻²) evaluations and converges linearly at best, so it is for study more than for speed. It
    cannot tell a saddle from a minimizer. As published, σ follows `ClassicSigma(minimum=1e-4)`
    from 1, and the solve ends at ψ ≤ min(ε_D, δ·(‖c‖ + |f − t|)).
    """

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        form = Slacked(problem, x)

        def inner(residuals: Operator, w: Array) -> ProxLinear:
            zero = lambda _: jnp.zeros((), w.dtype)
            composite = _within_set(form, zero, eq=residuals, outer=Outer(TARGET_NORM))
            rules = Rules() if self._paper else DefaultRules(problem=composite)
            return ProxLinear(composite, Goal(), rules)

        return self._two_phase(form, goal, Merit(inner, lambda s: s.answer.dual, 1, 1), True)
