"""High-order Algorithm 2.1. A pass runs Steps 3 and 4 on the pending step, then Steps 1 and 2."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, if_needed
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Candidate, Judged, Report, Solution, first_status
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.linalg import precision
from arcjax._src.methods.arp.evaluations import Evaluator
from arcjax._src.methods.arp.norms import Norm, Scaling
from arcjax._src.methods.arp.pace import Pace, Window
from arcjax._src.methods.arp.steps import Local, Stepper
from arcjax._src.methods.arp.stops import Progress, Review, Stop
from arcjax._src.methods.ratios import Ratio
from arcjax._src.models.base import Model
from arcjax._src.sets.domains import Projected
from arcjax._src.subproblems.base import Request, Step
from arcjax._src.subproblems.sigma import SigmaRule, Trial


class State(NamedTuple):
    status: Array
    point: Point
    curvature: Curvature
    scaling: Scaling
    sigma: Array  # 0 until a point gives it a size
    trial: Array
    step: Step  # the one to `trial`, without its vector
    fresh: Array  # `trial` is a start, to be taken unjudged
    height: Array  # |f| at the start
    progress: Progress
    memory: Any
    window: Window | None


class Reached(NamedTuple):
    """Where a trial has left the solve."""

    point: Point
    curvature: Curvature
    trial: Trial
    review: Review


class Plan(NamedTuple):
    """The next step, and what went into it."""

    curvature: Curvature
    scaling: Scaling
    sigma: Array
    step: Step
    trial: Array
    review: Review
    progress: Progress
    memory: Any
    work: Any


@dataclasses.dataclass(frozen=True)
class Regularization(Algorithm):
    goal: Goal
    model: Model
    evaluate: Evaluator
    ratio: Ratio
    first_sigma: Callable[[Point, Local], Array]
    update: SigmaRule
    norm: Norm
    subproblem: Stepper
    stop: Stop
    pace: Pace
    stops_early = True

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        model, fresh, tracked = self.model, state.fresh, extent is not None

        # Step 3: take the trial point if ρ ≥ η₁, (2.9).
        noise = self.ratio.noise(state.point, state.height)
        judged = lambda reached: self.ratio(state.point, reached, state.step, state.sigma, noise)
        passes = lambda reached: judged(reached).accepted | fresh
        evaluation = self.evaluate(model, state.trial, state.point, state.curvature, passes)
        trial, gradients = judged(evaluation), evaluation.has_gradient
        trial = trial._replace(accepted=computed_once((trial.accepted | fresh) & gradients))
        point, curvature, formed = model.advance(state.point, state.curvature, evaluation, trial)

        # Step 1: is the point critical, (2.5)?
        review = self.stop.review(
            state.progress, point, state.step, state.sigma, trial, noise, tracked
        )
        window, slow = self.pace.review(state.window, point.value, ~fresh)
        arrived = self.pace.reached(point.value)
        spare = xp.where(arrived | slow | self.stop.fits(point), 0, spare)

        reached = Reached(point, curvature, trial, computed_once(review))
        plan = self.plan(state, reached, spare, extent)
        met, ended = self.stop.verdict(plan.review, plan.progress, point, tracked)
        status = first_status(
            (fresh & ~evaluation.usable, Status.NONFINITE),
            (met, Status.CONVERGED),
            (arrived, Status.TARGET_REACHED),
            (~fresh & model.diverged(point), Status.UNBOUNDED),
            (ended, PROPOSED if tracked else Status.PRECISION_LIMIT),
            (slow, Status.SLOW_PROGRESS),
        )
        work = Work(~fresh, 1, gradients).plus(formed, plan.work)
        state = State(
            status,
            point,
            plan.curvature,
            plan.scaling,
            plan.sigma,
            plan.trial,
            plan.step,
            xp.array(False),
            xp.where(fresh, xp.maximum(state.height, xp.abs(point.value)), state.height),
            plan.progress,
            plan.memory,
            self.pace.charged(window, work.products, model.dense),
        )
        return state, Judged(trial.ratio, trial.accepted, trial.step_norm), work

    def plan(self, state: State, reached: Reached, spare: Array, extent: Array | None) -> Plan:
        (point, curvature, trial, review), model, fresh = reached, self.model, state.fresh
        doubtful = review.critical | (review.progress.idle > 0) | review.progress.wary
        curvature, formed = model.refined(point, curvature, state.step, doubtful)
        stale = review.stale | fresh & review.progress.wary
        scaling, probed = self.norm.update(state.scaling, point, curvature, state.step, stale)
        local = Local.at(point, curvature, model, *self.norm.scales(scaling))

        # Step 4: update σ, (2.10).
        sigma = xp.where(fresh, state.sigma, self.update(state.sigma, trial))
        first = if_needed(~(sigma > 0), point.x.size, lambda: self.first_sigma(point, local), sigma)
        sigma = precision.within_range(xp.where(sigma > 0, sigma, first))

        # Step 2: lower the model, (2.6) to (2.8).
        changed = trial.accepted | fresh | (probed > 0)
        request = self._request(state, review, computed_once(sigma), changed, spare > ~fresh)
        step, memory = self.subproblem(local, request, state.memory)
        following = local.moved(step.vector)

        progress = self.stop.preview(review, point, step, following - point.x, extent)
        trusted = request.wanted & model.suffices(point, curvature, step)
        return Plan(
            curvature,
            scaling,
            request.sigma if step.sigma is None else step.sigma,
            step.kept(state.step.vector),
            following,
            review,
            progress._replace(settled=progress.settled & trusted),
            memory,
            formed.plus(
                step.work._replace(products=model.differentiates * (probed + step.products))
            ),
        )

    def _request(
        self, last: State, review: Review, sigma: Array, changed: Array, spare: Array
    ) -> Request:
        same = ~changed & (review.probe == last.progress.escaping) & (review.progress.idle == 0)
        tol = self.goal.tol
        return Request(
            sigma,
            # Nothing is gained by a step far more accurate than `tol`.
            forcing=xp.zeros_like(sigma) if tol is None else tol / (2 * review.optimality),
            probe=review.probe,
            same_model=same & (not self.model.learns),
            wanted=xp.where(review.finished, review.probe, spare),
        )

    @property
    def proposes(self) -> bool:
        # ‖Jᵀr‖/‖r‖ does not fall at a zero residual, so there `tol` alone cannot end a solve.
        return self.goal.tol is None or self.model.problem.squares

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        problem = self.model.problem
        # A step on a whole Hessian follows negative curvature, and a convex f has none. Neither
        # says anything of a set's own.
        is_safe = (self.model.dense or problem.convex) and not isinstance(problem.domain, Projected)
        return self.goal.tol is not None and self.stop.shuns_saddles and not is_safe

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, no, carried = xp.zeros((), x.dtype), xp.array(False), carried or {}
        scaling = self.norm.blank(x)
        if scaling.scale is not None:
            scaling = scaling._replace(scale=carried.get("scale", scaling.scale))
        return State(
            xp.int32(RUNNING),
            *self.model.blank(x),
            scaling,
            sigma=carried.get("sigma", zero),
            trial=x,
            step=Step.none(zero, self.model.order),
            fresh=~no,
            height=zero,
            progress=Progress.none(zero),
            memory=self.subproblem.blank(x),
            window=self.pace.blank(zero),
        )

    def restart(self, state: State, x: Array) -> State:
        """Go on from x after the objective has changed, with σ and the scale as they are."""
        return state._replace(
            status=xp.int32(RUNNING),
            trial=x,
            step=Step.none(state.sigma, self.model.order),
            fresh=xp.array(True),
            progress=Progress.none(state.sigma),
        )

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        progress = Progress.none(state.sigma)._replace(wary=~moved)
        return self.restart(state, x)._replace(sigma=xp.zeros_like(state.sigma), progress=progress)

    def report(self, state: State) -> Report:
        point = state.point
        return Report(point.x, point.value, self.stop.criticality(point), 0, state.sigma)

    def candidate(self, state: State) -> Candidate:
        known = (state.point, state.curvature) if self.model.complete else None
        return Candidate(state.point.x, state.point.x[:0], known, matrix_free=not self.model.dense)

    def finish(self, state: State) -> Solution:
        point, domain, scale = state.point, self.model.problem.domain, state.scaling.scale
        held = (
            None if domain is None else point.gradient - domain.unblocked(point.x, point.gradient)
        )
        carried = {"sigma": state.sigma} | ({} if scale is None else {"scale": scale})
        optimality, zero = self.stop.criticality(point), xp.zeros_like(point.value)
        return Solution(
            point.x, point.value, state.status, optimality, zero, None, None, held, carried
        )
