"""The default schedule: both phases again and again, on scaled f and c, with a falling ε_P.

| in          | event                      | transition   | to                           |
|-------------|----------------------------|--------------|------------------------------|
| OPENING     | the first pass             | `open`       | FEASIBILITY                  |
| FEASIBILITY | ‖c‖ < δ·ε_P, stale scales  | `rescale`    | FEASIBILITY                  |
| FEASIBILITY | ‖c‖ < δ·ε_P                | `aim`        | TARGETS                      |
| FEASIBILITY | no step helps, infeasible  | `reweigh`    | FEASIBILITY, with one weight |
| FEASIBILITY | no step helps              |              | the end                      |
| FEASIBILITY | many steps                 | `rescale`    | FEASIBILITY                  |
| TARGETS     | many steps, stale scales   | `rescale`    | FEASIBILITY                  |
| TARGETS     | the target is near, passed | `retarget`   | TARGETS                      |
| TARGETS     | r is critical              | `tighten`    | FEASIBILITY, with ε_P/10     |

Once ε_P reaches rounding, `tighten` sets it to 0, and that phase 1 runs to the end.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import rarely, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Report, first_status
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.linalg import largest, norm, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.two_phase import kkt
from arcjax._src.methods.two_phase.state import Now, Phase, Schedule, Stage, State
from arcjax._src.methods.units import variable_units
from arcjax._src.sets.domains import Projected

# The first ε_P, as a share of x's size, and the factor by which each stage tightens it.
FIRST_RADIUS, TIGHTENING = 0.1, 10
# ε_P doubles after a target is met, up to this multiple of the stage's first value. That cap falls
# by a larger factor from stage to stage, or stages could cycle.
REGROWTH, CAP_FALL = 3, 4
# A stage ends at the criticality ε_P/‖x‖, but no looser than this, nor within this many roundings.
LOOSEST, ROUNDINGS = 0.01, 100
# Scales are stale once a constraint's gradient has grown by this factor.
OUTGROWN = 3
# They are measured again after this many steps of one phase, since stale ones make it crawl.
SLOW_STEPS = 20
# A short step moves the target only if it has lowered r's size to this share of ε_P.
SHORT_STEP = 0.999
# After a stage, σ holds phase 1's steps near the violation's size. Negative curvature along the
# constraints would otherwise undo the stage.
CAUTION = 0.1


class Survey(NamedTuple):
    """What is measured at the end of a phase."""

    test: kkt.Test
    scales: kkt.Scales
    infeasibility: Array  # the worst violation, beside its constraint's terms


@dataclasses.dataclass(frozen=True)
class Stages(Schedule):
    short_steps: bool
    is_adaptive = True

    def __call__(self, state: State, now: Now) -> tuple[State, Array, Work]:
        stage = state.stage._replace(steps=state.stage.steps + now.stepped)
        state = state._replace(stage=stage)
        opening, seeking, tracking = (stage.phase == phase for phase in Phase)
        feasible = seeking & (now.infeasibility < self.delta * stage.radius)
        stuck = seeking & ~feasible & now.ended
        due = tracking & now.accepted & (self._is_near(stage, now) | (now.gap < 0))  # (3.5)
        critical = tracking & ~due & self._stage_is_over(state, now)

        turns = opening | feasible | stuck | critical
        slow = now.stepped & (stage.steps % SLOW_STEPS == 0) & ~turns
        surveyed = turns | slow
        survey = rarely(
            surveyed,
            lambda w: self._survey(state, w, now.multipliers),
            now.w,
            Survey(state.test, state.scales, xp.full_like(now.value, xp.inf)),
        )
        infeasible = survey.infeasibility > 4 * self._precision.half
        if self.goal.feasibility is not None:
            infeasible = infeasible & (self.form.violation(state.values) > self.goal.feasibility)
        own_weights = stage.uniform == 0
        outgrown = own_weights & xp.any(survey.scales.rows > OUTGROWN * state.scales.rows)
        retries = stuck & infeasible & own_weights

        following = state
        for event, transition in (
            (opening, self.open),
            (feasible & outgrown, self.rescale),
            (feasible & ~outgrown, self.aim),
            (retries, self.reweigh),
            (due, self.retarget),
            (critical, self.tighten),
            (slow & (outgrown | seeking), self.rescale),
        ):
            following = select(event, transition(state, now, survey), following)

        ended = stuck & ~retries
        status = first_status(
            (surveyed & ~opening & self._meets_goal(state, survey), Status.CONVERGED),
            (ended & infeasible & (now.criticality <= self._precision.coarse), Status.INFEASIBLE),
            (ended, PROPOSED if self.goal.tol is None else Status.PRECISION_LIMIT),
        )
        return (
            following._replace(status=status, test=survey.test),
            surveyed | due,
            Work(products=surveyed),
        )

    # Events

    def _is_near(self, stage: Stage, now: Now) -> Array:
        return now.size < (SHORT_STEP if self.short_steps else self.delta) * stage.radius

    def _stage_is_over(self, state: State, now: Now) -> Array:
        stage, (length, noise) = state.stage, self._rounding(state, now)
        threshold = xp.maximum(stage.radius / length, ROUNDINGS * noise / stage.radius)
        critical = (now.criticality <= xp.minimum(threshold, LOOSEST)) & (stage.steps > 0)
        return now.ended | critical & ~self._is_last(state, now)

    def _is_last(self, state: State, now: Now) -> Array:
        """Whether a smaller ε_P would leave r too few digits. First-order steps need more."""
        kept = self._precision.coarse if self.merit.power == 2 else self._precision.half
        return state.stage.radius <= TIGHTENING * self._rounding(state, now)[1] / kept

    def _meets_goal(self, state: State, survey: Survey) -> Array:
        tol, residual_tol = self.goal.tol, self.goal.residual_tol
        test, half = survey.test, self._precision.half
        met = xp.array(False)
        if tol is not None:
            # Huge multipliers can pass the scaled test (3.27) at a point that is no minimizer.
            sound = kkt.stationary(test, survey.scales, 10 * xp.maximum(tol, half))
            met = (test.optimality <= tol) & ((test.residual <= tol) | sound)
        if residual_tol is not None:
            met = met | (xp.sqrt(2 * state.value) <= residual_tol)
        if self.goal.feasibility is None:
            return met & (survey.infeasibility <= 4 * self._precision.accuracy)
        return met & (self.form.violation(state.values) <= self.goal.feasibility)

    # Transitions

    def open(self, state: State, now: Now, survey: Survey) -> State:
        radius = FIRST_RADIUS * xp.maximum(survey.scales.length(now.w), 1)
        stage = state.stage._replace(
            radius=radius,
            first_radius=radius,
            widest=xp.inf,
            abyss=self._precision.abyss(xp.abs(now.value) + survey.scales.objective * radius),
        )
        return self.rescale(state._replace(stage=stage), now, survey)

    def rescale(self, state: State, now: Now, survey: Survey) -> State:
        rows = survey.scales.rows
        rows = xp.where(state.stage.uniform > 0, largest(rows), rows)
        scales = survey.scales._replace(rows=rows)
        return _entering(Phase.FEASIBILITY, state._replace(scales=scales))

    def reweigh(self, state: State, now: Now, survey: Survey) -> State:
        return self.rescale(state._replace(stage=state.stage._replace(uniform=1.0)), now, survey)

    def aim(self, state: State, now: Now, survey: Survey) -> State:
        scales = state.scales._replace(objective=survey.scales.objective)
        room = scales.objective * self.merit.room(state.stage.radius, now.infeasibility)
        stage = state.stage._replace(target=now.value - room)  # Phase 2, Step 1
        return _entering(Phase.TARGETS, state._replace(stage=stage, scales=scales))

    def retarget(self, state: State, now: Now, survey: Survey) -> State:
        stage = state.stage
        met = now.size < self.delta * stage.radius
        grows = met & (now.infeasibility <= stage.first_radius / 2)
        radius = xp.where(grows, xp.minimum(2 * stage.radius, stage.widest), stage.radius)
        room = state.scales.objective * self.merit.room(radius, now.infeasibility)  # (3.6)
        mirrored = 2 * now.value - stage.target  # (3.7)
        target = xp.where(self._is_near(stage, now), now.value - room, mirrored)
        return state._replace(stage=stage._replace(radius=radius, target=target))

    def tighten(self, state: State, now: Now, survey: Survey) -> State:
        stage, order = state.stage, self.merit.order
        radius = xp.minimum(stage.radius, stage.first_radius) / TIGHTENING
        radius = xp.where(self._is_last(state, now), 0, radius)
        widest = xp.minimum(stage.widest / CAP_FALL, REGROWTH * radius)
        stage = stage._replace(radius=radius, widest=widest)
        state = self.rescale(state._replace(stage=stage), now, survey)
        sigma = (order > 1) * quotient(CAUTION, now.size ** (order - 1))
        return state._replace(inner=state.inner._replace(sigma=sigma))

    # Measurements

    @property
    def _precision(self) -> Precision:
        return self.form.problem.precision

    def _rounding(self, state: State, now: Now) -> tuple[Array, Array]:
        """x's size, and the rounding in r."""
        least = state.stage.first_radius * self._precision.coarse
        length = xp.maximum(state.scales.length(now.w), least)
        return length, self._precision.eps * (length + xp.abs(now.value) / state.scales.objective)

    def _units(self, state: State) -> Array:
        """A projection, and a first-order step, treat all variables alike."""
        sizes = state.sizes
        if isinstance(self.form.problem.domain, Projected) or self.merit.power == 1:
            return xp.ones_like(sizes)
        return variable_units(sizes)

    def _survey(self, state: State, w: Array, multipliers: Array) -> Survey:
        form, stage, scales = self.form, state.stage, state.scales
        # The start's gradients may have been zero, and its scales mere guesses.
        opening = stage.phase == Phase.OPENING
        guessed = opening | (stage.phase == Phase.FEASIBILITY) & (stage.widest == xp.inf)
        known = kkt.Scales(~guessed * scales.objective, ~opening * scales.rows, self._units(state))
        measured = kkt.measure_scales(form, w, known)
        test = kkt.at_best_multipliers(
            form, form.with_slacks(w[: form.size]), multipliers, measured
        )
        lengths = measured.variables * stage.first_radius / FIRST_RADIUS
        return Survey(test, measured, kkt.infeasibility(form, w, lengths))

    def criticality(self, state: State, report: Report) -> Array:
        if self.merit.power == 1:
            return report.optimality
        point, units, domain = state.inner.point, state.scales.units(self.form), self.form.domain()
        if isinstance(domain, Projected):
            return report.optimality
        step = -units * (units * point.gradient)
        step = step if domain is None else domain.displacement(point.x, step)
        return quotient(norm(step / units), xp.sqrt(2 * point.value))

    def optimality(self, state: State) -> Array:
        """A solve that is cut short has moved since its last survey."""
        w, test = state.inner.point.x, state.test
        moved = kkt.at_multipliers(self.form, w, test.multipliers, state.scales)
        return xp.where(state.status == RUNNING, moved.optimality, test.optimality)


def _entering(phase: Phase, state: State) -> State:
    """A σ of zero is derived anew."""
    return state._replace(
        stage=state.stage._replace(phase=float(phase), steps=0.0),
        inner=state.inner._replace(sigma=0.0),
    )
