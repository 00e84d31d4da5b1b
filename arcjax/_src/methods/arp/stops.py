"""Step 1 of ARp: when a tolerance is met, and when to propose the point to the certificate."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Point
from arcjax._src.core.problem import Goal
from arcjax._src.linalg import largest, precision, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.ratios import Noise
from arcjax._src.subproblems.base import Step
from arcjax._src.subproblems.sigma import Trial

# Fruitless steps before a solve has stalled. Six of Newton's steps halve their length even at a
# minimizer like that of x⁸; first-order steps gain less at a time; and steps that are lost in the
# rounding of x, or that cost more than the certificate, need no long trial.
PATIENCE, FIRST_ORDER_PATIENCE, LOST_PATIENCE = 6, 24, 2
# After this many, the scale is measured anew, in case it is the cause.
STALE = 3
# A ρ within this of 1 shows that the model predicts well.
FAITHFUL = 0.5


class Progress(NamedTuple):
    idle: Array  # fruitless steps since the last progress
    least: Array  # the least motion since then; or with no extents, the least criticality
    motion: Array  # of the pending step: its largest entry beside that variable's extent
    settled: Array  # that step is Newton's, and has no digits of x left to mend
    escaping: Array  # it follows negative curvature from a stationary point
    wary: Array  # the certificate has refused a point, so only a stall proposes another

    @staticmethod
    def none(like: Array) -> "Progress":
        far, no = xp.full_like(like, xp.inf), xp.array(False)
        return Progress(xp.int32(0), far, far, no, no, no)


class Review(NamedTuple):
    """Where the solve stands before its next step."""

    progress: Progress
    optimality: Array
    critical: Array  # `tol` is met
    stalled: Array
    stale: Array
    probe: Array  # the point is stationary, so look for negative curvature
    finished: Array  # it is stationary, whether or not there is a probe left to make


@dataclasses.dataclass(frozen=True)
class Stop:
    """With no tolerance, a mistake here costs steps and never truth."""

    goal: Goal
    precision: Precision
    criticality: Callable[[Point], Array]
    patience: int
    second_order: bool  # whether to look for negative curvature at the end
    shuns_saddles: bool  # whether the certificate is to, where `tol` is met
    exhaustive: bool  # whether every step does so anyway
    costly: bool  # whether a step costs more than the certificate, which may then be asked early

    def review(
        self,
        last: Progress,
        point: Point,
        step: Step,
        sigma: Array,
        trial: Trial,
        noise: Noise,
        tracked: bool,
    ) -> Review:
        """After `step` was judged. Motions are `tracked` if the variables' extents are known."""
        optimality, tol = self.criticality(point), self.goal.tol
        measure = last.motion if tracked else optimality
        # Near a singular minimizer, Newton's steps crawl at half of x's digits.
        crawls = tracked & step.light & ~last.wary & (step.decrease <= noise.cancelling)
        # A step that failed at the largest σ would only be tried again.
        futile = crawls | ~trial.accepted & (sigma >= precision.largest_sigma(sigma))
        progress = self._counted(last, step, trial, noise, futile, measure)
        lost = (progress.motion <= self.precision.accuracy) & ~progress.wary
        hasty = lost | (self.costly and tracked) & ~progress.wary
        stalled = progress.idle >= xp.where(hasty, LOST_PATIENCE, self.patience)
        stale = (progress.idle == STALE) & (last.idle < STALE)

        critical = xp.array(False) if tol is None else optimality <= tol
        finished = critical
        if tracked and self._probes_last:
            finished = finished | (last.settled | stalled | last.escaping & ~trial.accepted)
        # After a step off a saddle, an ordinary step comes before the next probe.
        finished = finished & ~(last.escaping & trial.accepted & (optimality > 0))
        spurious = last.escaping & ~trial.accepted & (step.decrease <= noise.possible)
        probe = finished & ~spurious & self.second_order
        return Review(progress, optimality, critical, stalled, stale, probe, finished)

    def afresh(self, review: Review) -> Review:
        """For another kind of step, with what the last ones showed forgotten."""
        no, finished = xp.array(False), review.critical | (review.optimality == 0)
        return review._replace(
            progress=Progress.none(review.optimality)._replace(wary=review.progress.wary),
            stalled=no,
            stale=no,
            probe=finished & self.second_order,
            finished=finished,
        )

    def fits(self, point: Point) -> Array | bool:
        """Whether the residual is small enough, constrained LS (2.15)."""
        most = self.goal.residual_tol
        return most is not None and xp.sqrt(2 * point.value) <= most

    def _counted(
        self, last: Progress, step: Step, trial: Trial, noise: Noise, futile: Array, measure: Array
    ) -> Progress:
        """A step is fruitless if f cannot show its gain, unless `measure` has halved."""
        lost = last.motion <= self.precision.accuracy
        unseen = (step.decrease <= noise.likely + noise.projection) | (trial.actual == 0)
        unseen = unseen | (lost | futile | self.precision.about_to_underflow(step.decrease))
        # A step that σ held back, and that did as predicted, leads to longer ones.
        promising = ~step.light & ~lost & (xp.abs(trial.ratio - 1) < FAITHFUL)
        fruitful = trial.accepted & (~unseen | (measure < last.least / 2))
        return last._replace(
            idle=xp.where(fruitful, 0, last.idle + (unseen & ~promising)),
            least=xp.where(fruitful, measure, last.least),
        )

    def preview(
        self, review: Review, point: Point, step: Step, change: Array, extent: Array | None
    ) -> Progress:
        """Of the next `step`, which makes this `change` in x."""
        progress = review.progress._replace(escaping=review.probe & (step.decrease > -step.slope))
        if extent is None:
            return progress
        extent = xp.maximum(extent, xp.abs(point.x))
        motion = largest(quotient(xp.abs(change), extent, change != 0))
        # Noise in a long sum's gradient can keep a weak variable moving to no effect.
        resolved = ((motion <= self.precision.half) | self.costly) & ~progress.wary
        resolved = resolved & (
            step.decrease <= self.precision.negligible(point.value, point.magnitude)
        )
        settled = step.light & ~review.probe & (resolved | (motion <= precision.VANISHING))
        return progress._replace(motion=motion, settled=settled)

    def verdict(
        self, review: Review, progress: Progress, point: Point, tracked: bool
    ) -> tuple[Array, Array]:
        """Whether a tolerance is met, and whether steps have come to an end."""
        met = review.critical & review.finished & ~progress.escaping | self.fits(point)
        ended = review.stalled | progress.settled
        return met, (
            review.finished if tracked and self._probes_last else ended
        ) & ~progress.escaping

    @property
    def _probes_last(self) -> bool:
        return self.second_order and not self.exhaustive
