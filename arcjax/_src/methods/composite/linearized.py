"""Minimize gᵀs + h(c + Js) + σ‖s‖²/2 over a set, with a certificate from its dual.

This is the method of multipliers, whose smooth inner problems ARC solves. A user's h is known only
by values and subgradients, so it is modelled by cutting planes, to which each round adds one.
"""

import functools
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend import autodiff
from arcjax._src.backend.arrays import replaced
from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.core.costs import Cost
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero, largest, quotient
from arcjax._src.linalg.matrices import Matrix
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.arp.method import ARC
from arcjax._src.sets.convex import MAXIMUM, Norm
from arcjax._src.sets.domains import Domain

# The penalty grows tenfold a round, so a norm's rounds span the digits of a double.
NORM_ROUNDS, CUT_ROUNDS, NEWTON_STEPS = 16, 300, 50


class Cuts(NamedTuple):
    """h(u) ≥ max(slopes·u + offsets). For a norm there are none, and `weights` is the dual y."""

    slopes: Array | None
    offsets: Array | None
    weights: Array

    def lift(self, u: Array) -> Array:
        return u if self.slopes is None or self.offsets is None else self.slopes @ u + self.offsets

    @property
    def dual(self) -> Array:
        return self.weights if self.slopes is None else self.weights @ self.slopes

    def with_cut(self, outer: Operator, u: Array, everywhere: Array | bool = False) -> "Cuts":
        """Put the plane at u in place of the unused one that lies lowest there."""
        if self.slopes is None or self.offsets is None:
            return self
        value, slope = autodiff.value_and_grad(outer, u)
        slope, heights = finite_or_zero(slope), self.lift(u)
        spare = xp.argmin(xp.where(self.weights > 0, xp.inf, heights))
        # Where h has no gradient, the zero put in its place is a subgradient only at h's minimum.
        chosen = (xp.arange(heights.size) == spare) & xp.isfinite(value) | everywhere
        return self._replace(
            slopes=xp.where(chosen[:, None], slope, self.slopes),
            offsets=xp.where(chosen, value - dot(slope, u), self.offsets),
        )


def no_cuts(outer: Norm | Operator, values: Array, variables: int) -> Cuts:
    if isinstance(outer, Norm):
        return Cuts(None, None, xp.zeros_like(values))
    count = min(4 * variables + 20, 2 * variables + 200)
    zeros = xp.zeros(count, values.dtype)
    return Cuts(xp.zeros((count, values.size), values.dtype), zeros, replaced(zeros, 0, 1))


class Answer(NamedTuple):
    step: Array
    decrease: Array  # of the regularized model at `step`
    bound: Array  # on the decrease at any step
    force: Array  # g + Jᵀy, for the y that gave the bound
    slack: Array  # h(c), less its lower bound from that y
    dual: Array


class _Round(NamedTuple):
    work: Work
    best: Answer
    cuts: Cuts
    penalty: Array
    step: Array


def _smooth_part(gradient: Array, sigma: Array, step: Array) -> Array:
    return dot(gradient, step) + sigma * dot(step, step) / 2


def _augmented(
    shape: Norm,
    cuts: Cuts,
    penalty: Array,
    gradient: Array,
    values: Array,
    jacobian: Matrix,
    sigma: Array,
    step: Array,
) -> Array:
    """The augmented Lagrangian, at the multipliers `cuts.weights`."""
    u = cuts.lift(values + jacobian.push(step))
    moved = shape.project(cuts.weights + penalty * u)
    proximal = xp.sum((moved - cuts.weights) ** 2) / (2 * penalty)
    return _smooth_part(gradient, sigma, step) + dot(moved, u) - proximal


def solve_linearized(
    outer: Norm | Operator,
    cuts: Cuts,
    gradient: Array,
    values: Array,
    jacobian: Matrix,
    sigma: Array,
    region: Domain | None,
    precision: Precision,
    noise: Array,
    gap: float,
) -> tuple[Answer, Cuts, Work]:
    """The step misses the least value by at most `gap` of its decrease, or else by `noise`."""
    shape, exact = (outer, outer.value) if isinstance(outer, Norm) else (MAXIMUM, outer)
    here, zero = exact(values), xp.zeros_like(gradient)

    smooth_part = functools.partial(_smooth_part, gradient, sigma)

    def certified(cuts: Cuts) -> Answer:
        force = gradient + jacobian.pull(cuts.dual)
        step = -force / sigma if region is None else region.project(-force / sigma)
        slack = here - dot(cuts.weights, cuts.lift(values))
        bound = slack - dot(force, step) - sigma * dot(step, step) / 2
        return Answer(step, 0 * bound, bound, force, slack, cuts.dual)

    def one_round(last: _Round) -> _Round:
        work, best, cuts, penalty, step = last

        def lifted(step: Array) -> Array:
            return cuts.lift(values + jacobian.push(step))

        augmented = Partial(_augmented, shape, cuts, penalty, gradient, values, jacobian, sigma)
        step, factorizations = _minimize(
            Problem(augmented, False, precision, Cost(width=values.size), domain=region), step
        )
        cuts = cuts._replace(weights=shape.project(cuts.weights + penalty * lifted(step)))
        reached, answer = values + jacobian.push(step), certified(cuts)
        decrease = here - exact(reached) - smooth_part(step)
        modelled = here - shape.value(lifted(step)) - smooth_part(step)
        # The gap is the multipliers' doing, and not the planes': tighten the penalty.
        penalty = penalty * xp.where(answer.bound - modelled > (answer.bound - decrease) / 4, 10, 1)
        if cuts.slopes is not None:  # Over many rounds it would drown the weights in rounding.
            most = quotient(1 / precision.compliance, xp.abs(here) + spread, 1)
            penalty = xp.minimum(penalty, most)
        tighter = select(answer.bound < best.bound, answer, best)
        improved = decrease > best.decrease
        best = tighter._replace(
            step=xp.where(improved, step, best.step), decrease=xp.fmax(decrease, best.decrease)
        )
        work = work.plus(Work(factorizations=factorizations, inner_steps=1))
        return _Round(work, best, cuts.with_cut(exact, reached), penalty, step)

    def unfinished(last: _Round) -> Array:
        count, best = last.work.inner_steps, last.best
        rounds = NORM_ROUNDS if isinstance(outer, Norm) else CUT_ROUNDS
        return (count < rounds) & (
            best.bound - best.decrease > xp.maximum(gap * best.decrease, noise / 4)
        )

    first = certified(cuts)
    spread = largest(cuts.lift(values) - (0 if cuts.slopes is None else here))
    # A c that is all rounding is no guide.
    spread = xp.maximum(spread, precision.compliance * noise / precision.eps)
    spread = xp.where(spread > 0, spread, largest(cuts.lift(values + jacobian.push(first.step))))
    none = Work(*Work().stacked())
    start = _Round(none, first._replace(step=zero), cuts, quotient(10, spread, 1), zero)
    end = while_loop(unfinished, one_round, start)
    return end.best, end.cuts, end.work


def _minimize(problem: Problem, start: Array) -> tuple[Array, Array]:
    """The minimizer, and the factorizations that it took."""
    algorithm = ARC()._fit(problem, start, Goal())

    def advance(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        spare, extent, state, count = carry
        state, _, work = algorithm.step(state, spare, extent)
        extent = xp.maximum(extent, xp.abs(state.point.x))
        return spare - 1, extent, state, count + work.factorizations

    first = xp.int32(NEWTON_STEPS), xp.abs(start), algorithm.init(start, None), xp.int32(0)
    going = lambda carry: (carry[0] > 0) & (carry[2].status == RUNNING)
    *_, state, count = while_loop(going, advance, first)
    return state.point.x, count
