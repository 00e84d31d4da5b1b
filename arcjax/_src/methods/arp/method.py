"""ARp, ARC and COCARC: the choices that a user can make, and their defaults."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.core.algorithm import Algorithm, Method
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.linalg import Operator
from arcjax._src.methods.arp import assembly, economy, higher_order, own_steps
from arcjax._src.methods.arp.own_steps import ModelSolver, StopRule
from arcjax._src.methods.arp.rescaled import Rescaled
from arcjax._src.models.own_tensors import TensorSource
from arcjax._src.models.quasi_newton import LBFGS
from arcjax._src.sets.domains import Projected
from arcjax._src.subproblems.base import Subproblem, UserSubproblem
from arcjax._src.subproblems.dense import ROUGH_DENSE, Dense
from arcjax._src.subproblems.lanczos import Lanczos
from arcjax._src.subproblems.sigma import ClassicSigma, InterpolatedSigma, SigmaRule, example_update

SubproblemLike = Subproblem | Callable[[Array, Operator, Array], Array]
_SIGNATURES = {"model_solver": "model", "inner_stop": "model, step, gradient", "tensors": "x, draw"}


class ARp(Method):
    """Adaptive regularization with a Taylor model of order p; `ARpCC` is the same class.

    Each step minimizes T_p(s) + σ‖s‖^(p+1)/(p+1), within the bounds or the convex set if there
    are any. It reaches a criticality of ε in O(ε^(−(p+1)/p)) evaluations (Cartis, Gould and
    Toint, 2015, Algorithm 2.1). The measure is π = ‖P(x − ∇f) − x‖, which is ‖∇f‖ with no set.

    Args:
        order: p, at least 1.
        subproblem: `Dense()`, `Lanczos()`, `Cauchy()`, or your own
            `function(gradient, hessian_product, sigma) -> step` on flat vectors.
            `None` picks by cost. With a set or p ≥ 3, it solves the inner cubic problems.
        update: `InterpolatedSigma()`, `ClassicSigma()`, or your own
            `function(sigma, trial) -> sigma`; see `Trial`.
        scaling: The regularizer's norm. `"euclidean"`; `"diagonal"`, from the dense Hessian;
            positive weights d shaped as `x0`, for ‖d·s‖; or a preconditioner
            `function(x, v, *args)` that gives M⁻¹v, for √(sᵀMs).
            `None` is `"diagonal"` where it applies.
        hessian: At p = 2, your own product `function(x, v, *args)`, or `LBFGS()`. For
            `least_squares` also `"gauss-newton"` or `"exact"`; `None` switches between the two.
        sigma0: The first σ. `None` derives it from the start.
        eta1: The least ρ at which a step is accepted.
        power: r in the regularizer σ‖s‖^r/r: above p, and at least 2. `None` is p + 1.
        model_solver: Your own `function(model) -> step` that lowers the whole `Model`. Its step is
            projected onto any set, and is then tried as it is.
        inner_stop: Your own `function(model, step, gradient) -> bool`, which says when a step of
            the built-in solver is good enough. `gradient` is the `Model`'s at that step.
        tensors: Your own `function(x, draw)` of the flat x, which returns a tuple of inexact or
            sampled derivatives of orders 2 to p. It is called before every step, and `draw` counts
            those calls, for `jax.random.fold_in`. f and its gradient stay exact.

    Examples:
        >>> import arcjax
        >>> result = arcjax.minimize(lambda x: (x**2 - 4) ** 2, 1.0, method=arcjax.ARp(order=3))
        >>> round(float(result.x), 4)
        2.0
    """

    order: int = eqx.field(static=True, default=2)
    subproblem: SubproblemLike | None = eqx.field(default=None, kw_only=True)
    update: SigmaRule = eqx.field(default=InterpolatedSigma(), kw_only=True)
    scaling: Any = eqx.field(default=None, kw_only=True)
    hessian: Callable[..., Any] | LBFGS | str | None = eqx.field(default=None, kw_only=True)
    sigma0: float | None = eqx.field(default=None, kw_only=True)
    eta1: float = eqx.field(default=0.01, kw_only=True)
    power: float | None = eqx.field(default=None, static=True, kw_only=True)
    model_solver: ModelSolver | None = eqx.field(default=None, kw_only=True)
    inner_stop: StopRule | None = eqx.field(default=None, kw_only=True)
    tensors: TensorSource | None = eqx.field(default=None, kw_only=True)
    # The paper's constant for its inner stopping rule; `None` unless made by `as_published`.
    _paper: float | None = eqx.field(default=None, kw_only=True, repr=False)

    _rule: ClassVar[Any] = "theta"
    _cauchy: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.order(self.order)
        checks.function("update", self.update, "update(sigma, trial)")
        checks.between("eta1", self.eta1, 0, 1)
        if self.sigma0 is not None:
            checks.between("sigma0", self.sigma0, 0, float("inf"))
        if isinstance(self.subproblem, type):
            raise TypeError(f"`subproblem` is a class; pass {self.subproblem.__name__}().")
        if not isinstance(self.subproblem, Subproblem | None):
            checks.function("subproblem", self.subproblem, "f(gradient, hessian_product, sigma)")
        if isinstance(self.scaling, str):
            checks.one_of("scaling", self.scaling, ("euclidean", "diagonal"))
        if not (callable(self.hessian) or isinstance(self.hessian, LBFGS)):
            checks.one_of("hessian", self.hessian, (None, "exact", "gauss-newton"))
        if self.hessian not in (None, "exact") and self.order != 2:
            raise ValueError("`hessian` replaces a second-order model; pass it with order=2.")
        self._check_open_parts()

    def _check_open_parts(self) -> None:
        for name, arguments in _SIGNATURES.items():
            if getattr(self, name) is not None:
                checks.function(name, getattr(self, name), f"{name}({arguments})")
        if self.power is not None:
            checks.between("power", self.power, self.order, float("inf"))
            if self.power < 2:
                raise ValueError(f"`power` is {self.power}; pass at least 2.")
        if self.model_solver is not None and (self.inner_stop or callable(self.subproblem)):
            raise ValueError(
                "`model_solver` replaces the solver that `inner_stop` and your `subproblem` serve; "
                "leave one out."
            )
        if self.tensors is not None and (
            self.order == 1 or self.hessian or not isinstance(self.subproblem, Dense | None)
        ):
            raise ValueError(
                "`tensors` are whole derivatives of orders 2 and up; pass an `order` of at least "
                "2, and leave out `hessian` and `subproblem`."
            )

    @property
    def _power(self) -> float:
        return self.order + 1 if self.power is None else self.power

    @property
    def _has_own_step(self) -> bool:
        return self._power != self.order + 1 or bool(self.model_solver or self.inner_stop)

    @classmethod
    def as_published(cls, order: int = 2, *, theta: float = 0.1, **parts: Any) -> Self:
        """Algorithm 2.1 of the high-order paper, to the letter.

        ρ divides by the Taylor decrease (2.9), steps meet π_m ≤ θ‖s‖^p (2.8), and σ follows
        (2.10). There is no scaling, no guard against rounding and no search for a way off a
        saddle. The paper leaves its constants open: σ₀ = 1, η₁ = 0.1 and `ClassicSigma()`.

        Args:
            order: p.
            theta: θ.
            **parts: Any other argument of the class.
        """
        return cls(order, **_as_in_the_papers(theta, parts))

    @property
    def _name(self) -> str:
        return "ARC" if self.order == 2 else f"ARp(order={self.order})"

    def _uses(self) -> dict[str, Callable[[Any, Array], Any]]:
        model = lambda x: own_steps.example(x, self.order, self._power)
        return {
            "update": functools.partial(example_update, self.order, self._power),
            "subproblem": lambda solve, x: solve(x, x.__mul__, x[0]),
            "model_solver": lambda solve, x: solve(model(x)),
            "inner_stop": lambda rule, x: rule(model(x), x + 1, x + 2),
            "tensors": lambda source, x: source(x, x[0].astype("int32")),
        }

    def _solver(self, problem: Problem, size: int, kept: bool) -> Subproblem:
        solver = self.subproblem
        if self.order == 1 and self._has_own_step:
            return Lanczos()  # The model has no matrix.
        if solver is None:
            solver = ROUGH_DENSE if economy.is_dense(problem, size, self.order, kept) else Lanczos()
            if problem.preconditioner is not None or isinstance(self.hessian, LBFGS):
                solver = Lanczos()
            if self.tensors or isinstance(self.scaling, str) and self.scaling == "diagonal":
                solver = ROUGH_DENSE
            if self._paper is not None:
                inner = self.order > 2 or self._has_own_step or problem.domain is not None
                rule = "adaptive" if inner else self._rule
                solver = Dense() if solver.dense else Lanczos(rule, self._paper)
        return solver if isinstance(solver, Subproblem) else UserSubproblem(solver)

    def _refuse_misfits(self, problem: Problem, x: Array, solver: Subproblem) -> None:
        name = type(self).__name__
        if problem.constrained:
            raise ValueError(
                f"`method={name}()` cannot handle `eq` or `ineq`; pass method=SSARCqK() or "
                "ARpGC(), or leave `method` out."
            )
        if self.order > 1 and self.hessian in (None, "exact") and self.tensors is None:
            problem.require_second_derivatives()
        if self.hessian == "gauss-newton" and not problem.squares:
            raise ValueError('`hessian="gauss-newton"` needs residuals; call least_squares.')
        if solver.dense and isinstance(self.hessian, LBFGS):
            raise ValueError("`hessian=LBFGS()` forms no matrix; pass subproblem=Lanczos().")
        if problem.preconditioner is not None and (
            self.order != 2
            or self._has_own_step
            or problem.domain is not None
            or solver.dense
            or isinstance(solver, UserSubproblem)
        ):
            raise ValueError(
                "`scaling` as a function needs order=2, Lanczos() or Cauchy(), and no bounds, "
                "set, `power`, `model_solver` or `inner_stop`; otherwise pass weights shaped as "
                "`x0`."
            )
        diagonal = isinstance(self.scaling, str) and self.scaling == "diagonal"
        if diagonal and (not solver.dense or self.order == 1):
            raise ValueError('`scaling="diagonal"` reads the Hessian; pass subproblem=Dense().')
        if (diagonal or problem.scale is not None) and isinstance(problem.domain, Projected):
            raise ValueError(
                "`scaling` cannot be used with this `within`, whose projection is Euclidean; "
                "leave `scaling` out, or rescale the variables in your function."
            )
        if solver.dense and self.order > 1:
            entries = x.size**self.order
            if problem.squares:
                entries = entries + x.size * problem.oracle.count_residuals(x)
            checks.fits_in_memory(
                f"`subproblem=Dense()` on {x.size:,} variables at order {self.order}",
                entries,
                x.dtype.itemsize,
                "Pass subproblem=Lanczos(), which is matrix-free.",
                factored=x.size,
            )

    def _choices(self, problem: Problem, x: Array, economical: bool = True) -> assembly.Choices:
        own = self.subproblem, self.scaling, self.hessian, self.sigma0, self.tensors, self._paper
        plain = self.order == 2 and not self._has_own_step and all(part is None for part in own)
        plan = economy.economy(problem, x) if plain and economical else None
        solver, paper = self._solver(problem, x.size, plan is not None), self._paper
        self._refuse_misfits(problem, x, solver)
        return assembly.Choices(
            assembly.DEFAULT if paper is None else assembly.published(self._rule, paper),
            self.order,
            solver,
            self.update,
            self.scaling,
            self.hessian,
            self.sigma0,
            self.eta1,
            self._cauchy,
            self._power,
            self.model_solver,
            self.inner_stop,
            self.tensors,
            economy=plan,
            large_fit=economy.is_large_fit(problem.cost, x.size),
        )

    def _fit(self, problem: Problem, x: Array, goal: Goal) -> Algorithm:
        if goal.order > 1:
            higher_order.refuse_misfits(problem, x, goal, self.order)
        choices = self._choices(problem, x, economical=goal.order == 1)
        in_unit = functools.partial(choices.assemble, problem, goal)
        rescaled = problem.squares and self._paper is None and self.tensors is None
        return Rescaled(goal, in_unit) if rescaled else in_unit()


def _as_in_the_papers(constant: float, parts: dict[str, Any]) -> dict[str, Any]:
    return {"update": ClassicSigma(), "sigma0": 1.0, "eta1": 0.1, "_paper": constant} | parts


class ARC(ARp):
    """Adaptive regularization with cubics: `ARp` at order 2, with the same keyword arguments.

    Each step minimizes gᵀs + ½sᵀHs + σ‖s‖³/3.
    """

    _rule: ClassVar[Any] = "s"

    def __check_init__(self) -> None:
        if self.order != 2:
            name = type(self).__name__
            raise ValueError(f"{name} has `order` 2; for another, pass ARp(order={self.order}).")

    @classmethod
    def as_published(cls, *, kappa: float = 0.1, **parts: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        """Algorithm 2.1 of the least-squares papers, with the constants of Toint's slides.

        ρ divides by the decrease of the cubic model; steps meet the s-rule; σ is halved when
        ρ > 0.9 and doubled when ρ < 0.1.

        Args:
            kappa: κ in the s-rule.
            **parts: Any other argument of the class.
        """
        return cls(**_as_in_the_papers(kappa, parts))


class COCARC(ARC):
    """ARC for convex constraints, with the keyword arguments of `ARp`.

    Each step finds the generalized Cauchy point on the projected-gradient path, then lowers
    the cubic model further within the set. The criticality measure is χ, the most that the
    linearized objective falls over feasible steps of length at most 1 (Cartis, Gould and Toint,
    2015, on constrained least squares, Algorithm 2.1).
    """

    _cauchy: ClassVar[bool] = True


ARpCC = ARp
