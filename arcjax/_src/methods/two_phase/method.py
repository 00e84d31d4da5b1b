"""ARpGC, short-step ARC and SSSD: three rules for one two-phase scheme."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Method
from arcjax._src.core.problem import Goal, Outer, Problem
from arcjax._src.linalg import Operator, norm
from arcjax._src.methods.arp.method import ARC, COCARC, ARp
from arcjax._src.methods.arp.own_steps import Model
from arcjax._src.methods.composite.algorithm import ProxLinear
from arcjax._src.methods.composite.rules import DefaultRules, Rules
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.two_phase.algorithm import TwoPhase
from arcjax._src.methods.two_phase.published import LongSteps, ShortSteps
from arcjax._src.methods.two_phase.stages import Stages
from arcjax._src.methods.two_phase.state import Merit
from arcjax._src.sets.convex import TARGET_NORM
from arcjax._src.subproblems.sigma import SigmaRule, example_update


def _zero(w: Array) -> Array:
    return xp.zeros((), w.dtype)


def _within_set(form: Slacked, function: Operator, **fields: Any) -> Problem:
    plain = {"domain": form.domain(), "eq": None, "ineq": None, "squares": False}
    return form.problem.derived(function, **plain | fields)


def _least_squares(form: Slacked, method: ARp) -> Merit:
    def inner(residuals: Operator, w: Array) -> Algorithm:
        problem = _within_set(form, residuals, squares=True)
        return method._choices(problem, w).assemble(problem, Goal())

    return Merit(inner, lambda state: state.point.residual, 2, method.order)


def _theta_rule(theta: float, model: Model, step: Array, gradient: Array) -> Array:
    left = norm(model.project(step - gradient) - step)
    return left <= theta * norm(step) ** model.order  # high-order (2.8)


class _Targets(Method):
    theta: float | None = eqx.field(default=None, kw_only=True)
    sigma0: float | None = eqx.field(default=None, kw_only=True)
    update: SigmaRule | None = eqx.field(default=None, kw_only=True)
    _delta: float = eqx.field(default=0.5, kw_only=True, repr=False)
    _paper: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        checks.between("delta", self._delta, 0, 1)
        for name in ("theta", "sigma0"):
            if getattr(self, name) is not None:
                checks.between(name, getattr(self, name), 0, float("inf"))
        if self.update is not None:
            checks.function("update", self.update, "update(sigma, trial)")

    @classmethod
    def as_published(cls, *, delta: float = 0.5, **parts: Any) -> Self:
        """The paper's algorithm: one stage, no scaling, ε_D = `tol` and ε_P = `feasibility_tol`.

        f falls by about ε_P a target, so give loose tolerances.

        Args:
            delta: δ; phase 1 ends at ‖c‖ < δ·ε_P.
            **parts: Any argument of the class.
        """
        return cls(_delta=delta, _paper=True, **parts)

    @property
    def _order(self) -> int:
        return getattr(self, "order", 2)

    def _uses(self) -> dict[str, Callable[[Any, Array], Any]]:
        return {"update": functools.partial(example_update, self._order, self._order + 1)}

    def _inner(self, published: type[ARp], **defaults: Any) -> ARp:
        """The method for each phase's least squares, or for a problem with no constraints."""
        given = {"sigma0": self.sigma0, "update": self.update}
        parts = {name: part for name, part in given.items() if part is not None}
        if self._paper:
            constant = {} if self.theta is None else {"_paper": self.theta}
            return published.as_published(order=self._order, **parts, **constant)
        if self.theta is not None:
            parts["inner_stop"] = functools.partial(_theta_rule, self.theta)
        return ARp(self._order, **defaults, **parts)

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
        theta: θ, to end each step's model solve by the θ-rule, (2.8).
        sigma0: The first σ of a phase, or as published of the solve.
        update: A σ rule, as for `ARp`. Each of these three has `ARp`'s default.
    """

    order: int = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        checks.order(self.order)

    @classmethod
    def as_published(cls, order: int = 2, *, delta: float = 0.5, **parts: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Algorithm 3.1 on `ARp.as_published(order)`, with ε_D = `tol` and ε_P = `feasibility_tol`.

        f falls by about ε_P a target, so give loose tolerances.

        Args:
            order: p.
            delta: δ.
            **parts: Any other argument of the class.
        """
        return cls(order, _delta=delta, _paper=True, **parts)

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if not problem.constrained:
            return self._inner(ARp)._fit(problem, x, goal)
        form = Slacked.of(problem, x)
        inner = self._inner(ARp, hessian="exact")
        return self._two_phase(form, goal, _least_squares(form, inner), False)


class ShortStepARC(_Targets):
    """`ARpGC` at order 2, with a target that moves after every successful step.

    The target keeps ‖(c, f − t)‖ at ε_P (Cartis, Gould and Toint, 2013, Algorithm 4.1; with
    inequalities, 2015, Algorithm 3.1). As published, it steps by `COCARC`. It takes `theta`,
    `sigma0` and `update` as `ARpGC` does; as published, `theta` is κ in the s-rule.
    """

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if not problem.constrained:
            return self._inner(COCARC)._fit(problem, x, goal)
        form = Slacked.of(problem, x)
        inner = self._inner(ARC if form.domain() is None else COCARC, hessian="exact")
        return self._two_phase(form, goal, _least_squares(form, inner), True)


class SSSD(_Targets):
    """Short-step steepest descent: the two phases with first derivatives only.

    Each step is one of `minimize_composite` on ‖c‖ + |f − t| (Toint's slides, 2011). It needs
    O(ε⁻²) evaluations and converges linearly at best, so it is for study more than for speed. It
    cannot tell a saddle from a minimizer. As published, σ follows `ClassicSigma(minimum=1e-4)`
    from 1, and the solve ends at ψ ≤ min(ε_D, δ·(‖c‖ + |f − t|)). It takes `sigma0` and `update` as
    `ARpGC` does. `theta` is the share of its decrease by which a step may miss the model's minimum.
    """

    @property
    def _order(self) -> int:
        return 1

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        form = Slacked.of(problem, x)

        def inner(residuals: Operator, w: Array) -> ProxLinear:
            composite = _within_set(form, _zero, eq=residuals, outer=Outer(TARGET_NORM))
            rules = Rules() if self._paper else DefaultRules(problem=composite)
            gap = rules.gap if self.theta is None else self.theta
            rules = dataclasses.replace(rules, gap=gap, own=self.update, first=self.sigma0)
            return ProxLinear(composite, Goal(), rules)

        return self._two_phase(form, goal, Merit(inner, lambda s: s.answer.dual, 1, 1), True)
