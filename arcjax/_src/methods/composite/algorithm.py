"""A pass judges the pending step, then minimizes ∇fᵀs + h(c + Js) + σ‖s‖²/2 for the next."""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Candidate, Judged, Report, Solution, first_status
from arcjax._src.core.point import Point
from arcjax._src.core.problem import Goal, Outer, Problem
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot, norm, precision, quotient
from arcjax._src.methods.arp.evaluations import gradient_if
from arcjax._src.methods.composite.linearized import Answer, Cuts, no_cuts, solve_linearized
from arcjax._src.methods.composite.rules import Rules
from arcjax._src.methods.ratios import acceptance
from arcjax._src.subproblems.sigma import Trial

DENSE_ENTRIES = 2**20
# Steps that may promise only rounding before the solve ends.
PATIENCE = 10


class State(NamedTuple):
    status: Array
    point: Point  # its gradient is f's, and its residual is c
    trial: Array
    answer: Answer  # the linearized problem's, which led to `trial`
    noise: Array
    sigma: Array
    scale: Array
    cuts: Cuts
    optimality: Array
    idle: Array
    fresh: Array


@dataclasses.dataclass(frozen=True)
class ProxLinear(Algorithm):
    problem: Problem
    goal: Goal
    rules: Rules

    @property
    def _outer(self) -> Outer:
        assert self.problem.outer is not None
        return self.problem.outer

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        return self.goal.tol is not None

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, zeros, carried = xp.zeros((), x.dtype), xp.zeros_like(x), carried or {}
        values = xp.zeros(sum(self.problem.oracle.count_constraints(x)), x.dtype)
        return State(
            status=xp.int32(RUNNING),
            point=Point(x, zero, zeros, values),
            trial=x,
            answer=Answer(zeros, zero, zero, zeros, zero, values),
            noise=zero,
            sigma=carried.get("sigma", zero),
            scale=carried.get("scale", zeros),
            cuts=no_cuts(self._outer.shape, values, x.size),
            optimality=zero,
            idle=xp.int32(0),
            fresh=xp.array(True),
        )

    def restart(self, state: State, x: Array) -> State:
        return state._replace(
            status=xp.int32(RUNNING), trial=x, fresh=xp.array(True), idle=xp.int32(0)
        )

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        anew = self.restart(state, x)
        return anew._replace(sigma=0 * state.sigma, scale=0 * state.scale)

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        problem, rules, domain, fresh = self.problem, self.rules, self.problem.domain, state.fresh
        values = problem.oracle.constraints(state.trial)
        value = problem.oracle.values(state.trial) + self._outer(values)
        wanted = self._judge(state, value, xp.isfinite(value)).accepted | fresh
        gradient = gradient_if(wanted, problem.oracle, state.trial)
        finite = xp.isfinite(value + 0 * xp.sum(gradient))
        reached, trial = (
            Point(state.trial, value, gradient, values),
            self._judge(state, value, finite),
        )
        trial = trial._replace(accepted=trial.accepted & wanted)
        point = select(trial.accepted | fresh, reached, state.point)
        x, values = point.x, point.residual
        assert values is not None

        jacobian = problem.oracle.constraint_jacobian(x, x.size * values.size <= DENSE_ENTRIES)
        scale = rules.scale(state.scale, jacobian)
        jacobian = jacobian.scaled(xp.ones_like(values), 1 / scale)
        probe = linalg.generic_vector(x.size, x.dtype)
        slope = norm(point.gradient / scale) + norm(jacobian.push(probe)) / norm(probe)
        reach = xp.maximum(norm(scale * x), quotient(xp.abs(point.value), slope))
        updated = xp.where(fresh, state.sigma, rules.update(state.sigma, trial, state.noise))
        sigma = rules.limit(updated, quotient(slope, reach, 1))

        cuts = state.cuts.with_cut(self._outer, values, fresh)
        terms = xp.abs(point.value) + dot(xp.abs(point.gradient), xp.abs(x))
        terms = terms + dot(
            xp.abs(cuts.dual), jacobian.row_norms(scale * xp.abs(x)) + xp.abs(values)
        )
        noise = 2 * problem.precision.rounding * terms
        answer, cuts, work = solve_linearized(
            self._outer.shape,
            cuts,
            point.gradient / scale,
            values,
            jacobian,
            sigma,
            None if domain is None else domain.steps_from(x, scale),
            problem.precision,
            noise,
            rules.gap,
        )
        following = (
            x + answer.step / scale if domain is None else domain.move(x, answer.step, scale)
        )

        force = scale * answer.force
        linear = norm(force) if domain is None else domain.linear_decrease(x, force)
        optimality = xp.maximum(answer.slack, 0) + linear  # an upper bound on the slides' ψ
        idle = xp.where(answer.decrease <= noise, state.idle + 1, 0)
        balanced = sigma * norm(answer.step) <= problem.precision.stationarity * slope
        exact = (answer.bound <= noise) & balanced
        tol = self.goal.tol
        status = first_status(
            (fresh & ~finite, Status.NONFINITE),
            (exact, PROPOSED) if tol is None else (optimality <= tol, Status.CONVERGED),
            (precision.diverged(x, point.value), Status.UNBOUNDED),
            (idle > PATIENCE, PROPOSED if tol is None else Status.PRECISION_LIMIT),
        )
        no = xp.array(False)
        state = State(
            status, point, following, answer, noise, sigma, scale, cuts, optimality, idle, no
        )
        return (
            state,
            Judged(trial.ratio, trial.accepted | fresh, trial.step_norm),
            Work(~fresh, 1, wanted).plus(work),
        )

    def _judge(self, state: State, value: Array, finite: Array) -> Trial:
        length, actual = norm(state.answer.step), state.point.value - value
        predicted = state.answer.decrease + state.sigma * length**2 / 2  # ℓ(x, 0) − ℓ(x, s)
        ratio, accepted = acceptance(actual, predicted, finite, self.rules.eta1, state.noise)
        return Trial(ratio, accepted, actual, predicted, -predicted, length, 1)

    def report(self, state: State) -> Report:
        return Report(state.point.x, state.point.value, state.optimality, 0, state.sigma)

    def candidate(self, state: State) -> Candidate:
        answer = state.answer
        return Candidate(state.point.x, -answer.dual, gap=answer.slack, matrix_free=True)

    def finish(self, state: State) -> Solution:
        point, domain, force = state.point, self.problem.domain, state.scale * state.answer.force
        return Solution(
            point.x,
            point.value,
            state.status,
            state.optimality,
            violation=xp.zeros_like(point.value),
            eq=-state.answer.dual,
            ineq=None,
            bounds=None if domain is None else force - domain.unblocked(point.x, force),
            carried={"sigma": state.sigma, "scale": state.scale},
        )
