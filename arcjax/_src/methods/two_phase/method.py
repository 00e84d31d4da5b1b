"""ARpGC, short-step ARC and SSSD: three rules for one two-phase scheme."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from arcjax._src import checks
from arcjax._src.kernels.convex import TARGET_NORM
from arcjax._src.kernels.linalg import Operator
from arcjax._src.methods.arp.method import ARC, COCARC, ARp
from arcjax._src.methods.base import Algorithm, Method, Outer, Problem
from arcjax._src.methods.composite.algorithm import ProxLinear
from arcjax._src.methods.two_phase.algorithm import TwoPhase
from arcjax._src.methods.two_phase.state import Rule
from arcjax._src.parts.slacks import Slacked


def _on_residuals(form: Slacked, function: Operator) -> Problem:
    return dataclasses.replace(
        form.problem, function=function, squares=True, domain=form.domain(), eq=None, ineq=None
    )


def _least_squares(form: Slacked, method: ARp, short_steps: bool) -> Rule:
    return Rule(
        lambda residuals, w: method._fit(_on_residuals(form, residuals), w),
        2,
        short_steps,
        0.75,
        method.order,
    )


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
        checks.whole_number("order", self.order, 1)

    @classmethod
    def as_published(cls, order: int = 2, *, delta: float = 0.5) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Algorithm 3.1 on `ARp.as_published(order)`, with ε_D = `tol` and ε_P = `feasibility_tol`.

        f falls by about ε_P a target, so give loose tolerances.

        Args:
            order: p.
            delta: δ.
        """
        return cls(order, _delta=delta, _paper=True)

    def _fit(self, problem: Problem, x: Array) -> Algorithm:
        if not problem.constrained:
            return (ARp.as_published(self.order) if self._paper else ARp(self.order))._fit(
                problem, x
            )
        form = Slacked(problem, x)
        inner = ARp.as_published(self.order) if self._paper else ARp(self.order, hessian="exact")
        return TwoPhase(form, _least_squares(form, inner, False), self._delta, self._paper)


class ShortStepARC(_Targets):
    """`ARpGC` at order 2, with a target that moves after every successful step.

    The target keeps ‖(c, f − t)‖ at ε_P (Cartis, Gould and Toint, 2013, Algorithm 4.1; with
    inequalities, 2015, Algorithm 3.1). As published, it steps by `COCARC`.
    """

    def _fit(self, problem: Problem, x: Array) -> Algorithm:
        if not problem.constrained:
            return (COCARC.as_published() if self._paper else ARC())._fit(problem, x)
        form = Slacked(problem, x)
        inner = ARC(hessian="exact")
        if self._paper:
            inner = (ARC if form.domain() is None else COCARC).as_published()
        return TwoPhase(form, _least_squares(form, inner, True), self._delta, self._paper)


class SSSD(_Targets):
    """Short-step steepest descent: the two phases with first derivatives only.

    Each step is one of `minimize_composite` on ‖c‖ + |f − t| (Toint's slides, 2011). It needs
    O(ε⁻²) evaluations and converges linearly at best, so it is for study more than for speed. It
    cannot tell a saddle from a minimizer.
    """

    def _fit(self, problem: Problem, x: Array) -> Algorithm:
        form = Slacked(problem, x)

        def inner(residuals: Operator, w: Array) -> ProxLinear:
            smooth = _on_residuals(form, lambda _: jnp.zeros((), w.dtype))
            return ProxLinear(
                dataclasses.replace(smooth, squares=False, eq=residuals, outer=Outer(TARGET_NORM))
            )

        return TwoPhase(form, Rule(inner, 1, True, 0.5, 1), self._delta, self._paper)
