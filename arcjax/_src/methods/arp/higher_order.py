"""ARp that ends only where `curvature_tol` and `third_order_tol` are met too."""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src.backend import checks
from arcjax._src.backend.control import rarely, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.linalg.criticality import criticality, steepest_direction
from arcjax._src.methods.arp.algorithm import Plan, Reached, Regularization, State
from arcjax._src.methods.arp.steps import Local
from arcjax._src.models.base import hessian_cost
from arcjax._src.subproblems import descent
from arcjax._src.subproblems.base import Step
from arcjax._src.subproblems.rays import Ray


def refuse_misfits(problem: Problem, x: Array, goal: Goal, order: int) -> None:
    name = goal.highest_tolerance
    if problem.domain is not None:
        raise ValueError(f"`{name}` is for free variables; leave it out, or `bounds` and `within`.")
    if order < goal.order:
        raise ValueError(
            f"`{name}` needs a model of that order; pass method=ARp(order={goal.order})."
        )
    if problem.smoothness < 2:
        raise ValueError(f"`{name}` needs second derivatives, and `fun` has none; leave it out.")
    what, entries = f"`{name}` on {x.size:,} variables", x.size**goal.order
    checks.fits_in_memory(what, entries, x.dtype.itemsize, "Leave it out.")


class _Finding(NamedTuple):
    critical: Array
    direction: Array  # along which the test fails, or zero


@dataclasses.dataclass(frozen=True)
class HigherOrder(Regularization):
    """The test takes f's own derivatives, whatever the model holds."""

    tests_higher_orders = True

    def plan(self, state: State, reached: Reached, spare: Array, extent: Array | None) -> Plan:
        point, review = reached.point, reached.review
        tested, untested = review.critical, _Finding(xp.array(False), xp.zeros_like(point.x))
        critical, direction = rarely(tested, self._examine, point.x, untested)
        review = review._replace(critical=critical, finished=critical)
        plan = super().plan(state, reached._replace(review=review), spare, extent)

        local = Local.at(point, plan.curvature, self.model, *self.norm.scales(plan.scaling))
        model = descent.Model(local.taylor, plan.sigma, None, self.ratio.power)
        failed, none = tested & ~critical, plan.step._replace(vector=untested.direction)
        escape = rarely(failed, lambda u: _along(model, u), direction * local.scale, none)
        gain = lambda step: step.decrease - model.penalty(step.norm)
        better = failed & (gain(escape) > gain(plan.step))
        test = hessian_cost(point.x, tested)._replace(tensors=tested & (self.goal.order > 2))
        products = 2 * failed * (self.model.differentiates and not self.model.dense)
        return plan._replace(
            step=select(better, escape.kept(plan.step.vector), plan.step),
            trial=xp.where(better, local.moved(escape.vector), plan.trial),
            work=plan.work.plus(test, Work(products=products, factorizations=tested)),
        )

    def _examine(self, x: Array) -> _Finding:
        goal = self.goal
        oracle = self.model.problem.oracle
        assert goal.tol is not None
        allowed = xp.sqrt(goal.tol) if goal.curvature_tol is None else goal.curvature_tol
        derivatives = oracle.gradient(x), *oracle.tensors(x, goal.order)
        found = criticality(derivatives, allowed)
        convex = found.measures[1] <= allowed
        if found.flat_part is None or goal.third_order_tol is None:
            return _Finding(convex, found.lowest)
        direction = xp.where(convex, steepest_direction(found.flat_part), found.lowest)
        return _Finding(convex & (found.measures[2] <= goal.third_order_tol), direction)


def _along(model: descent.Model, direction: Array) -> Step:
    """The model's lowest point on the line."""
    unit = quotient(direction, norm(direction))
    value, _, terms = model.polynomial.expanded(unit)
    if terms is None:
        slope = dot(model.polynomial.gradient, unit)
        terms = xp.stack([0 * slope, slope, value - slope])
    sample = model.at(Ray(terms, model.power).lowest(model.sigma) * unit)
    return descent.summarize(model, sample, xp.array(False), Work()).kept(sample.step)
