"""The parts that make up each variant of ARp: the papers' own, and the defaults."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Point
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.linalg import norm, quotient, safe_norm
from arcjax._src.methods import ratios
from arcjax._src.methods.arp import evaluations, norms, steps, stops
from arcjax._src.methods.arp.acceleration import Accelerated
from arcjax._src.methods.arp.algorithm import Regularization
from arcjax._src.methods.arp.economical import Economical
from arcjax._src.methods.arp.economy import Economy
from arcjax._src.methods.arp.higher_order import HigherOrder
from arcjax._src.methods.arp.own_steps import ModelSolver, OwnStep, StopRule, own_rule
from arcjax._src.methods.arp.pace import Pace
from arcjax._src.methods.arp.rounded import RoundedAtFirst
from arcjax._src.methods.arp.secant_steps import SecantSteps
from arcjax._src.models import base as models
from arcjax._src.models import gauss_newton
from arcjax._src.models.deferred import Deferred, SampledProducts
from arcjax._src.models.own_tensors import OwnTensors, TensorSource
from arcjax._src.models.quasi_newton import LBFGS, QuasiNewton
from arcjax._src.sets.domains import Projected
from arcjax._src.subproblems import sigma
from arcjax._src.subproblems.base import Subproblem
from arcjax._src.subproblems.cauchy_point import generalized_cauchy_point
from arcjax._src.subproblems.lanczos import KrylovSubproblem

# The share of a Hessian's scale that each update keeps. It changes more than a Jacobian does.
HESSIAN_MEMORY = 0.9
# Factors on the first σ, measured on CUTEst and NIST: Gauss–Newton's model can be trusted furthest,
# and a truncated step further than an exact one. From order 3, σ can soon fall much further.
BOLD_GAUSS_NEWTON, BOLD_TRUNCATED, WARY_HIGH_ORDER = 0.01, 0.1, 10
# The most cubic subproblems in one step: for a paper's or a user's rule, and for the default with a
# dense and with a matrix-free solver.
RULED_ROUNDS, DENSE_ROUNDS, KRYLOV_ROUNDS = 100, 30, 5


class Variant(NamedTuple):
    """What a paper, or the default, settles for the user."""

    actual: Callable[..., Array]  # the decrease in ρ's numerator
    predicted: Callable[..., Array]  # and that in its denominator
    inner_stop: Callable[..., Array] | None  # `None` for the default's relative rule
    adaptive: bool  # whether the model, the norm and the stop are the default's


DEFAULT = Variant(ratios.by_values_or_gradients, ratios.taylor_decrease, None, True)


def published(rule: str, constant: Any) -> Variant:
    if rule == "theta":
        stop, predicted = steps.theta_rule, ratios.taylor_decrease
    else:
        stop, predicted = steps.s_rule, ratios.model_decrease
    return Variant(ratios.by_values, predicted, functools.partial(stop, constant), False)


@dataclasses.dataclass(frozen=True)
class Choices:
    """The arguments of `ARp`, with the subproblem solver settled."""

    variant: Variant
    order: int
    solver: Subproblem
    update: sigma.SigmaRule
    scaling: Any
    hessian: Any
    sigma0: Any
    eta1: Any
    cauchy: bool  # COCARC: start from the generalized Cauchy point, and measure by χ
    power: float
    model_solver: ModelSolver | None
    inner_stop: StopRule | None
    tensors: TensorSource | None
    equilibrates: bool = True  # whether a scale from products may be kept from step to step
    economy: Economy | None = None
    large_fit: bool = False  # many parameters, fitted to rows of data

    def assemble(self, problem: Problem, goal: Goal, unit: Array | float = 1.0) -> Regularization:
        """The algorithm on `problem`, with any residuals divided by `unit`."""
        problem, precision = problem.in_unit(unit), problem.precision
        goal, model = goal.in_unit(unit), self._model(problem)
        if self.economy is not None and not model.dense and self.economy.stride > 1:
            assert isinstance(model, models.Products)
            model = SampledProducts(problem, model=model, stride=self.economy.stride)
        scale, stepper = self._norm(model), self._stepper(model)
        first_order = self.order == 1 or isinstance(model, QuasiNewton)
        stop = stops.Stop(
            goal,
            precision,
            functools.partial(_criticality, self._measure, problem, unit),
            stops.FIRST_ORDER_PATIENCE if first_order else stops.PATIENCE,
            second_order=self.variant.adaptive and not first_order and goal.order == 1,
            shuns_saddles=self.variant.adaptive and self.order > 1 and goal.order == 1,
            exhaustive=stepper.exhaustive,
            costly=self.economy is not None,
        )
        ratio = ratios.Ratio(problem, *self.variant[:2], self.eta1, self.order, self.power)
        first = functools.partial(self._first_sigma, model, scale)
        open_ended = all(value is None for value in goal)
        pace = Pace(goal, self.variant.adaptive and open_ended and self.large_fit)
        eager = self.variant.adaptive or model.learns
        evaluate = evaluations.at_once if eager else evaluations.on_demand
        parts = goal, model, evaluate, ratio, first, self.update, scale, stepper, stop, pace
        if goal.order > 1:
            return HigherOrder(*parts)
        if self.economy is None:
            return Regularization(*parts)
        secant = SecantSteps(self.economy.pairs, self.update, model.dense)
        return (RoundedAtFirst if self.economy.rounds else Economical)(*parts, secant, self.economy)

    @property
    def _measure(self) -> steps.Criticality:
        return steps.linear_decrease if self.cauchy else steps.projected_gradient

    def _model(self, problem: Problem) -> models.Model:
        dense = self.solver.dense
        if self.order == 1:
            return models.Linear(problem, 1)
        if self.tensors is not None:
            return OwnTensors(problem, self.order, source=self.tensors)
        if isinstance(self.hessian, LBFGS):
            return QuasiNewton(problem, count=self.hessian.pairs)
        if self.hessian == "gauss-newton":
            return (gauss_newton.GaussNewton if dense else gauss_newton.GaussNewtonProducts)(
                problem
            )
        if self.variant.adaptive and problem.squares and self.order == 2 and self.hessian is None:
            if dense:
                return gauss_newton.Hybrid(problem)
            return gauss_newton.HybridProducts(problem, rare=self.economy is not None)
        if self.economy is not None and dense:
            return Deferred(problem, stride=self.economy.stride)
        return (models.Tensors if dense else models.Products)(problem, self.order)

    def _norm(self, model: models.Model) -> norms.Norm:
        problem = model.problem
        automatic = self.variant.adaptive and not isinstance(problem.domain, Projected)
        automatic = automatic & (self.scaling is None)
        if model.dense and (
            automatic or isinstance(self.scaling, str) and self.scaling == "diagonal"
        ):
            return norms.Diagonal(
                1 if isinstance(model, gauss_newton.GaussNewton) else HESSIAN_MEMORY
            )
        krylov = isinstance(self.solver, KrylovSubproblem) and not model.learns
        if automatic and krylov and self.equilibrates and isinstance(model, models.Products):
            return norms.Equilibrated(model, HESSIAN_MEMORY)
        return norms.Fixed(1.0 if problem.scale is None else problem.scale)

    def _stepper(self, model: models.Model) -> steps.Stepper:
        problem = model.problem
        if self.model_solver is not None:
            return OwnStep(self.model_solver, self.power, model.dense)
        usual = self.power == self.order + 1 and self.inner_stop is None
        if self.order == 1 and usual:
            return steps.GradientStep()
        if self.order == 2 and usual and problem.domain is None:
            stepper = steps.CubicStep(self.solver, problem.preconditioner)
        else:
            stepper = self._descent(model.dense)
        if self.order > 2 and self.variant.adaptive:
            stepper = steps.Persistent(stepper, self.power)
        if not model.dense:
            perturbs = self.variant.adaptive and isinstance(self.solver, KrylovSubproblem)
            return steps.Truncated(stepper, problem.precision, perturbs)
        if isinstance(model, gauss_newton.Hybrid) and not isinstance(problem.domain, Projected):
            return Accelerated(stepper, problem.oracle)
        return stepper

    def _descent(self, dense: bool) -> steps.Stepper:
        start = generalized_cauchy_point if self.cauchy else steps.from_origin
        stop, rounds = steps.relative_rule, DENSE_ROUNDS if dense else KRYLOV_ROUNDS
        if self.inner_stop is not None:
            stop, rounds = functools.partial(own_rule, self.inner_stop), RULED_ROUNDS
        elif self.variant.inner_stop is not None:
            stop, rounds = functools.partial(self.variant.inner_stop, self._measure), RULED_ROUNDS
        return steps.ModelDescent(self.solver, start, stop, rounds, self.power)

    def _first_sigma(
        self, model: models.Model, scale: norms.Norm, point: Point, local: steps.Local
    ) -> Array:
        if self.sigma0 is not None:
            return xp.asarray(self.sigma0, point.x.dtype)
        boldness = 1 if self.order == 1 or model.dense else BOLD_TRUNCATED
        boldness = BOLD_GAUSS_NEWTON if isinstance(model, gauss_newton.GaussNewton) else boldness
        boldness = boldness * (WARY_HIGH_ORDER if self.order > 2 else 1)
        slope = local.slope()
        reach = scale.reach(point.value, slope, norm(local.scale * point.x))
        return boldness * sigma.first_sigma(point.value, slope, reach, self.power)


def _criticality(
    measure: steps.Criticality, problem: Problem, unit: Array | float, point: Point
) -> Array:
    """`measure`, in the user's units; for least squares over ‖r‖, as in constrained LS (2.15)."""
    domain, x, gradient = problem.domain, point.x, point.gradient
    if not problem.squares:
        return measure(domain, x, gradient)
    size = unit * safe_norm(gradient if domain is None else domain.unblocked(x, gradient))
    if domain is not None:  # Below a unit of 1, the gradient is too small to reach a bound.
        size = xp.where(unit < 1, size, measure(domain, x, gradient * unit * unit) / unit)
    return quotient(size, xp.sqrt(2 * point.value))
