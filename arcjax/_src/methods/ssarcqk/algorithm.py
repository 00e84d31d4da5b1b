"""One pass: judge the trial point, update the barrier, propose the next, and test for the end."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from arcjax._src.backend.control import cond, same_types, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Candidate, Judged, Report, Solution
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work
from arcjax._src.kkt.base import Evaluation, Factoring
from arcjax._src.linalg.matrices import ROW_PROBES
from arcjax._src.methods.ssarcqk import barrier_update, funnel, phases, stopping, warm_start
from arcjax._src.methods.ssarcqk.model import model_at
from arcjax._src.methods.ssarcqk.proposal import composite_parts, propose
from arcjax._src.methods.ssarcqk.state import (
    Fallback,
    Noise,
    Pass,
    Proposal,
    Setting,
    State,
    no_progress,
)

# Tries along negative curvature from one point.
MOST_ESCAPES = 10


def _when(condition: Array, change: Callable[[State], State], state: State) -> State:
    return cond(condition, lambda: same_types(change(state), state), lambda: state)


@dataclasses.dataclass(frozen=True)
class Interior(Algorithm):
    goal: Goal
    setting: Setting

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        return self.goal.tol is not None

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        setting, zero, no = self.setting, xp.zeros((), x.dtype), xp.array(False)
        rows, beginning = xp.zeros(setting.form.rows, x.dtype), phases.beginning(setting, x)
        if carried is not None:
            beginning = warm_start.resumed(setting, beginning, carried)
        kind, iterate, units, controls, warm = beginning
        return State(
            status=xp.int32(RUNNING),
            kind=kind,
            iterate=iterate,
            at=Evaluation(zero, 0 * x, rows, 0 * x, *setting.algebra.blank(x, rows)),
            proposal=Proposal.blank(iterate, rows),
            units=units,
            controls=controls,
            progress=no_progress(zero),
            noise=Noise(zero, zero, rows),
            fallback=Fallback(iterate.w, iterate.pairs.gaps, rows + xp.inf),
            optimality=zero,
            last=Judged(zero, no, zero),
            warm=warm,
        )

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        setting, kind, trial = self.setting, state.kind, state.proposal.iterate
        judges, begun = kind == Pass.JUDGE, kind != Pass.SURVEY
        at = setting.algebra.evaluate(*setting.lagrangian(state, trial))
        total = xp.sum(at.gradient + trial.w[: setting.form.size]) + xp.sum(at.values)
        finite = xp.isfinite(at.value + 0 * total)
        moved = xp.any((trial.w != state.iterate.w)[: setting.form.size])
        state = funnel.judge(setting, state, at, finite)
        state = self._measured(state)

        model = model_at(setting, state)
        state = state._replace(optimality=stopping.optimality(setting, state, model))
        least = barrier_update.least_weight(setting, state, model)
        stationary, stalled = stopping.tests(setting, state, least)
        state, model = barrier_update.updated(setting, state, model, least)

        probe = stationary & (state.progress.escapes < MOST_ESCAPES)
        wanted = begun & (probe | (spare > judges))
        parts = composite_parts(setting, state, model, probe, wanted)
        state = propose(setting, state, model, parts, least)
        ended, stalled = stationary & ~parts.escaping, stalled & ~stationary
        state = stopping.concluded(setting, state, ended, stalled, ~finite & ~judges & begun)

        evaluated = moved | (kind != Pass.START) & (kind != Pass.TAKE)
        work = Work(
            judges, evaluated, evaluated, factorizations=parts.factorizations, inner_steps=wanted
        )
        return state, state.last, work.plus(self._curvature_cost(kind, parts.products))

    def _curvature_cost(self, kind: Array, in_step: Any) -> Work:
        algebra = self.setting.algebra
        if isinstance(algebra, Factoring):
            return Work(products=algebra.products, hessians=1)
        # One more sizes the model, one measures the step, and the first passes estimate the rows.
        return Work(products=in_step + 2 + ROW_PROBES * (kind <= Pass.START))

    def _measured(self, state: State) -> State:
        """With the units and the noise at its point, and whatever a first pass sets."""
        setting, kind, matrices = self.setting, state.kind, self.setting.matrices(state)
        state = _when(kind == Pass.SURVEY, lambda s: phases.survey(setting, s, matrices), state)
        state = phases.measure(setting, state, matrices)
        state = _when(kind == Pass.START, lambda s: phases.start(setting, s, matrices), state)
        return phases.with_fallback(setting, phases.with_room_in_the_funnel(setting, state))

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        zero, controls = 0 * state.optimality, state.controls
        controls = controls._replace(
            sigma=xp.minimum(controls.sigma, phases.FIRST_SIGMA),
            radius=xp.maximum(controls.radius, 1),
            shift=zero,
            forgetting=1.0,
        )
        iterate = select(moved, warm_start.moved_to(self.setting, state, x), state.iterate)
        return state._replace(
            status=xp.int32(RUNNING),
            kind=Pass.TAKE,
            proposal=state.proposal._replace(iterate=iterate),
            controls=controls,
            progress=no_progress(zero),
        )

    def report(self, state: State) -> Report:
        form, sigma, restoring = self.setting.form, state.controls.sigma, state.controls.restoring
        x, violation = state.iterate.w[: form.size], form.violation(state.at.values)
        return Report(x, state.at.value, state.optimality, violation, sigma, restoring)

    def candidate(self, state: State) -> Candidate:
        matrix_free = not isinstance(self.setting.algebra, Factoring)
        return super().candidate(state)._replace(matrix_free=matrix_free)

    def finish(self, state: State) -> Solution:
        held, stiffness = stopping.held(self.setting, state)
        return self.setting.form.solution(
            state.iterate.w,
            state.at.values,
            state.optimizing * state.units.objective * state.iterate.multipliers,
            held,
            warm_start.carried(self.setting, state),
            fun=state.at.value,
            status=state.status,
            optimality=state.optimality,
            stiffness=stiffness,
        )
