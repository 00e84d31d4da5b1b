"""One pass: judge the trial point, update the barrier, propose the next, and test for the end."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from arcjax._src.backend.control import computed_once, cond, same_types, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Candidate, Judged, Report, Solution
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work
from arcjax._src.kkt.base import Factoring
from arcjax._src.linalg import largest
from arcjax._src.linalg.matrices import ROW_PROBES
from arcjax._src.methods.ssarcqk import (
    barrier_update,
    convergence,
    phases,
    resumption,
    start,
    warm_start,
)
from arcjax._src.methods.ssarcqk.barrier_update import Weight
from arcjax._src.methods.ssarcqk.convergence import Ending, Progress, Remaining
from arcjax._src.methods.ssarcqk.funnel import lowers_objective
from arcjax._src.methods.ssarcqk.model import Model, model_at
from arcjax._src.methods.ssarcqk.point import Pass, Point, Setting
from arcjax._src.methods.ssarcqk.proposal import Plan, propose
from arcjax._src.methods.ssarcqk.regularization import is_good
from arcjax._src.methods.ssarcqk.state import State
from arcjax._src.methods.ssarcqk.trial import Outcome, outcome_of, with_slacks_reset


def _when(condition: Array, change: Callable[[], Point], point: Point) -> Point:
    return cond(condition, lambda: same_types(change(), point), lambda: point)


@dataclasses.dataclass(frozen=True)
class Interior(Algorithm):
    goal: Goal
    setting: Setting

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        return self.goal.tol is not None

    def init(self, x: Array, carried: dict[str, Any] | None) -> State:
        state = State.first(self.setting, start.unevaluated(self.setting, x))
        return state if carried is None else resumption.resumed(self.setting, state, carried)

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        setting = self.setting
        kind = state.kind
        judges = kind == Pass.JUDGE
        begun = kind != Pass.SURVEY
        # A quadratic program's matrices change only with f's weight, which a step leaves alone.
        forms_matrices = not setting.form.problem.quadratic_program or ~judges
        trial = setting.evaluated(state.point, state.trial, forms_matrices)
        total = xp.sum(trial.at.gradient + setting.x(trial)) + xp.sum(trial.at.values)
        finite = xp.isfinite(trial.at.value + 0 * total)
        moved = xp.any(setting.x(trial) != setting.x(state.point))
        state, judged, remaining = self._judged(state, trial, finite)
        state, model = self._measured(state, judged.accepted)

        point = state.point
        least = barrier_update.least_weight(setting, point, model)
        weights = state.weight.value, least
        ending = convergence.ending(
            setting, point, model, state.progress, remaining, weights, state.regularization.radius
        )
        feasible = convergence.is_feasible(setting, point, model)
        tol = self.goal.tol
        critical = ending.settled if tol is None else state.optimality <= tol
        critical = critical | convergence.fits_exactly(setting, point)
        passes = xp.where(point.optimizing, critical & feasible, ending.settled)
        passes = computed_once(passes & (kind >= Pass.RESUME))
        weight = self._next_weight(state, model, judged.accepted, remaining, least)

        probe = passes & state.progress.may_escape
        plan = Plan(
            state.regularization,
            weight.value,
            least,
            last_motion=state.progress.motion,
            is_first_try=state.progress.rejections == 0,
            only_restores=tol is not None and point.optimizing & critical & ~feasible,
            is_warm=None if state.warm is None else state.warm > 0,
            probe=probe,
            wanted=begun & (probe | (spare > judges)),
        )
        iterate, prediction, parts, next_weight = propose(setting, point, model, plan)
        known = state.regularization.inertia_correction
        state = state._replace(
            trial=iterate,
            prediction=prediction,
            weight=weight._replace(value=next_weight),
            regularization=state.regularization._replace(
                shift=parts.shift, inertia_correction=xp.where(parts.indefinite, parts.shift, known)
            ),
        )

        whole = parts.steps[0] + parts.steps[1]
        room = start.room_needed(setting, point, whole, prediction.share, kind)
        ending = Ending(passes & ~parts.escaping, ending.stalled & ~passes)
        state = phases.concluded(setting, state, model, ending, room, ~finite & ~judges & begun)
        evaluated = moved | (kind != Pass.START) & (kind != Pass.TAKE)
        work = Work(
            judges,
            evaluated,
            evaluated,
            factorizations=parts.factorizations,
            inner_steps=plan.wanted,
        )
        probes = (kind <= Pass.WIDEST) | ~point.optimizing
        cost = self._curvature_cost(parts.products, probes, forms_matrices)
        return state, judged, work.plus(cost)

    def _is_acceptable(self, state: State, outcome: Outcome) -> Array:
        prediction = state.prediction
        # A warm start's steps are few, and are judged together by where they end.
        lenient = state.warm is not None and state.warm > 0
        if self.setting.form.problem.quadratic_program:
            # The model is exact, so only negative curvature can make a step a bad one.
            lenient = lenient | (state.regularization.inertia_correction == 0)
        in_funnel = state.funnel.accepts(prediction, outcome, lenient)
        helps = xp.where(state.point.optimizing, in_funnel, lowers_objective(prediction, outcome))
        # Values cannot judge so short a step of Newton's.
        is_short = prediction.is_newton_step & (outcome.motion <= self.setting.precision.half)
        helps = helps & ~(state.point.optimizing & state.progress.is_noise(prediction, outcome))
        return (helps | is_short) & (~prediction.is_escape | (outcome.actual > outcome.rounding))

    def _judged(self, state: State, trial: Point, finite: Array) -> tuple[State, Judged, Remaining]:
        """Each part learns from the step. A pass of any other kind takes its point as it is."""
        setting = self.setting
        point = state.point
        prediction = state.prediction
        progress = state.progress
        judges = state.kind == Pass.JUDGE
        trial = select(judges, with_slacks_reset(setting, trial), trial)
        outcome = outcome_of(setting, point, trial, prediction, state.weight.value, finite)
        accepted = computed_once(finite & self._is_acceptable(state, outcome) | ~judges)

        good = is_good(outcome, point.optimizing)
        optimized = state._replace(
            funnel=state.funnel.after(prediction, outcome, good, point.at.value),
            milestone=state.milestone.after(prediction, outcome),
        )
        succeeded = select(point.optimizing, optimized, state)._replace(
            regularization=state.regularization.after_success(
                prediction.length, good, progress.rejections == 0
            ),
            progress=progress.after_success(prediction, outcome, setting.precision),
        )
        failed = state._replace(
            regularization=state.regularization.after_failure(prediction, outcome),
            progress=progress.after_failure(prediction),
        )
        learned = select(judges, select(accepted, succeeded, failed), state)
        warm = warm_start.counted(setting, state.warm, prediction, outcome, judges, accepted)
        learned = learned._replace(point=select(accepted, trial, point), warm=warm)
        judged = Judged(outcome.ratio, accepted, judges * prediction.length)
        return learned, judged, progress.remaining(prediction, outcome, judges & accepted)

    def _measured(self, state: State, accepted: Array) -> tuple[State, Model]:
        """With the units at its point, and whatever a first pass sets."""
        setting = self.setting
        form = setting.form
        kind = state.kind
        starts = kind <= Pass.WIDEST
        matrices = setting.matrices(state.point)
        surveyed = lambda: start.surveyed(setting, state.point, matrices)
        point = _when(kind == Pass.SURVEY, surveyed, state.point)
        constraints = point.at.values, form.shortfalls(point.at.values), matrices.jacobian
        free = setting.barrier.free[: form.size]
        adapts = accepted & point.optimizing
        scaled = point._replace(
            scaling=point.scaling.following(setting.x(point), free, constraints, starts, adapts)
        )
        centered = lambda: start.centered(setting, scaled, matrices, state.weight.value, kind)
        point = _when(starts & (kind != Pass.SURVEY), centered, scaled)

        model = model_at(setting, point, setting.matrices(point))
        is_first = kind <= Pass.RESUME
        return state._replace(
            point=point,
            optimality=convergence.optimality_at(setting, point, model),
            funnel=state.funnel.around(setting.infeasibility(point), is_first),
            nearest=state.nearest.or_point(setting, point, is_first),
        ), model

    def _next_weight(
        self, state: State, model: Model, accepted: Array, remaining: Remaining, least: Array
    ) -> Weight:
        setting = self.setting
        barrier = setting.barrier
        point = state.point
        last = state.weight
        if barrier.box is None:
            return last
        solved = barrier_update.is_solved(setting, point, model, last.value, remaining.gain)
        level = xp.where(point.optimizing, 1, state.milestone.violation**2 / barrier.count)
        monotone = last.monotone(solved | (state.progress.idle > 0), level)
        mean = barrier.complementarity(point.iterate.pairs)
        adaptive = last.adaptive(state.prediction, mean, monotone)
        if not setting.form.problem.quadratic_program:
            adaptive = adaptive.above(barrier_update.safe_weight(setting, point, model), last)
        adaptive = adaptive.unjammed(last, state.regularization.inertia_correction > 0)
        weight = select(point.optimizing & (state.kind == Pass.JUDGE), adaptive, monotone)
        # The least μ grows with f's curvature, which may grow as μ falls, so a rise could cycle.
        weight = weight.above(least, last)
        changes = accepted & (state.kind >= Pass.RESUME) & (state.warm is None or state.warm <= 0)
        return computed_once(select(changes, weight, last))

    def _curvature_cost(self, in_step: Any, probes: Array, forms_matrices: Array | bool) -> Work:
        algebra = self.setting.algebra
        if isinstance(algebra, Factoring):
            return Work(products=forms_matrices * algebra.products, hessians=forms_matrices)
        # One more sizes the model, one measures the step, and some passes estimate the rows.
        return Work(products=in_step + 2 + ROW_PROBES * probes)

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        there = warm_start.moved_to(self.setting, state.point, state.weight.value, x)
        return state._replace(
            status=xp.int32(RUNNING),
            kind=xp.int32(Pass.TAKE),
            trial=select(moved, there, state.point.iterate),
            regularization=state.regularization.loosened(),
            progress=Progress.none(0 * state.optimality),
        )

    def report(self, state: State) -> Report:
        point = state.point
        violation = self.setting.form.violation(point.at.values)
        sigma = state.regularization.sigma
        phase = (~point.optimizing).astype(xp.int32)
        return Report(
            self.setting.x(point), point.at.value, state.optimality, violation, sigma, phase
        )

    def candidate(self, state: State) -> Candidate:
        matrix_free = not isinstance(self.setting.algebra, Factoring)
        return super().candidate(state)._replace(matrix_free=matrix_free)

    def _held(self, state: State) -> tuple[Array, Array | None]:
        """The multipliers of the bounds at which the barrier is stiffer than the problem.

        A bound with a small multiplier may hold too, so each near one's curvature comes second.
        """
        setting = self.setting
        barrier = setting.barrier
        point = state.point
        pairs = point.iterate.pairs
        if barrier.box is None:
            return xp.zeros_like(point.iterate.w), None
        model = model_at(setting, point, setting.matrices(point))
        gradient = convergence.lagrangian_gradient(setting, point)
        force = barrier.force(pairs.duals)
        least = state.weight.value / setting.precision.half
        usual = model.curvature + largest(model.gradient) + least
        active = (model.barrier_hessian > usual) & (gradient * force > 0)
        multipliers = xp.where(point.optimizing & (active | ~barrier.free), gradient, 0)
        near = point.optimizing & (model.barrier_hessian > least) & ~active
        stiffness = point.scaling.objective * barrier.curvature(pairs)
        return multipliers, xp.where(near, xp.sign(force) * stiffness, 0)

    def finish(self, state: State) -> Solution:
        point = state.point
        held, stiffness = self._held(state)
        return self.setting.form.solution(
            point.iterate.w,
            point.at.values,
            point.optimizing * point.scaling.objective * point.iterate.multipliers,
            held,
            resumption.carried(self.setting, state),
            fun=point.at.value,
            status=state.status,
            optimality=state.optimality,
            stiffness=stiffness,
        )
