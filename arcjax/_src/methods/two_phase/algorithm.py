"""One pass: a step of the inner method, then any change of target or phase."""

import dataclasses
from typing import Any

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import (
    Algorithm,
    Candidate,
    Judged,
    Report,
    Solution,
    first_status,
    same_shapes,
)
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.linalg import norm, precision, quotient
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.two_phase import kkt
from arcjax._src.methods.two_phase.state import Now, Phase, Schedule, Stage, State

_INNER = "inner."


def _residuals(form: Slacked, stage: Stage, scales: kkt.Scales, w: Array) -> Array:
    """r = (c, f − t), high-order (3.2) and (3.3)."""
    gap = (form.problem.oracle.objective(w[: form.size]) - stage.target) / scales.objective
    tracking = stage.phase == Phase.TARGETS
    return xp.append(form.constraints(w) / scales.rows, tracking * gap)


@dataclasses.dataclass(frozen=True)
class TwoPhase(Algorithm):
    goal: Goal
    schedule: Schedule

    def _inner(self, stage: Stage, scales: kkt.Scales, w: Array) -> Any:
        residuals = Partial(_residuals, self.schedule.form, stage, scales)
        return self.schedule.merit.inner(residuals, w)

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        return self.goal.tol is not None and self.schedule.is_adaptive

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        form, zero = self.schedule.form, xp.zeros((), x.dtype)
        w, stage = form.with_slacks(x), Stage(*[zero] * len(Stage._fields))
        scales = kkt.Scales(zero + 1, xp.ones(form.rows, x.dtype), xp.ones_like(x))
        test, inner = kkt.untested(form, w), None
        if carried is not None:
            same_shapes(carried, {"slacks": w[form.size :], "rows": scales.rows})
            w = form.join(x, carried["slacks"])
            test = test._replace(multipliers=carried["multipliers"])
            stage = Stage(*(carried[name] for name in Stage._fields))
            scales = scales._replace(**{k: carried[k] for k in scales._fields if k in carried})
            inner = {k.removeprefix(_INNER): v for k, v in carried.items() if k.startswith(_INNER)}
        sizes = carried.get("sizes", scales.variables) if carried else kkt.guessed_sizes(form, x)
        inner, values = self._inner(stage, scales, w).init(w, inner), 0 * scales.rows
        status, begun = xp.int32(RUNNING), xp.array(False)
        return State(status, inner, stage, scales, test, zero, values, xp.abs(w), sizes, begun)

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        form, merit = self.schedule.form, self.schedule.merit
        stage, scales, first = state.stage, state.scales, ~state.begun
        algorithm = self._inner(stage, scales, state.inner.trial)
        inner, judged, work = algorithm.step(state.inner, spare, state.extent)
        report, tracking = algorithm.report(inner), stage.phase == Phase.TARGETS
        w, x = report.x, report.x[: form.size]
        value, values = form.problem.oracle.objective(x), form.problem.oracle.constraints(x)
        infeasibility = norm(form.residuals(values, w) / scales.rows)
        gap, duals = (value - stage.target) / scales.objective, merit.duals(inner)
        # y = c/(f − t), in the sign of ∇f = Jᵀy
        implied = -duals[:-1] * quotient(xp.sign(duals[-1]), xp.abs(duals[-1]))
        implied = implied * (scales.objective / scales.rows)
        now = Now(
            w,
            value,
            infeasibility,
            gap,
            size=merit.size(infeasibility, gap),
            criticality=self.schedule.criticality(state._replace(inner=inner), report),
            multipliers=xp.where(tracking & (duals[-1] != 0), implied, state.test.multipliers),
            stepped=work.stepped,
            accepted=work.stepped & judged.accepted,
            ended=inner.status != RUNNING,
        )
        state = state._replace(
            inner=inner,
            value=value,
            values=values,
            extent=xp.maximum(state.extent, xp.abs(w)),
            sizes=xp.maximum(state.sizes, xp.abs(x)),
            begun=xp.array(True),
        )
        state, changed, surveyed = self.schedule(state, now)

        status = first_status(
            (inner.status == Status.NONFINITE, Status.NONFINITE),
            (tracking & (value < stage.abyss) | precision.diverged(w, value), Status.UNBOUNDED),
            (True, state.status),
        )
        inner = select(changed & (status == RUNNING), algorithm.restart(state.inner, w), inner)
        new = work.stepped | first  # A new target is taken up at the same point.
        work = work._replace(evaluations=new, gradients=new * work.gradients)
        return state._replace(status=status, inner=inner), judged, work.plus(surveyed)

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        """Begin the stages again from here, with new scales."""
        w = xp.where(moved, self.schedule.form.with_slacks(x), state.inner.point.x)
        return state._replace(
            status=xp.int32(RUNNING),
            inner=self._inner(state.stage, state.scales, w).restart(state.inner, w),
            stage=state.stage._replace(phase=xp.full_like(state.value, Phase.OPENING)),
        )

    def report(self, state: State) -> Report:
        stage, x = state.stage, state.inner.point.x[: self.schedule.form.size]
        target = xp.where(stage.phase == Phase.TARGETS, stage.target, xp.nan)
        optimality, sigma = state.test.optimality, state.inner.sigma
        violation = self.schedule.form.violation(state.values)
        return Report(x, state.value, optimality, violation, sigma, stage.phase, target)

    def candidate(self, state: State) -> Candidate:
        inner = self._inner(state.stage, state.scales, state.inner.point.x).candidate(state.inner)
        return super().candidate(state)._replace(matrix_free=inner.matrix_free)

    def finish(self, state: State) -> Solution:
        form, w, test = self.schedule.form, state.inner.point.x, state.test
        inner = self._inner(state.stage, state.scales, w).finish(state.inner).carried
        carried = state.stage._asdict() | state.scales._asdict()
        carried = carried | {_INNER + name: value for name, value in inner.items()}
        carried = carried | {
            "slacks": w[form.size :],
            "multipliers": test.multipliers,
            "sizes": state.sizes,
        }
        return form.solution(
            w,
            state.values,
            test.multipliers,
            test.held,
            carried,
            fun=state.value,
            status=state.status,
            optimality=self.schedule.optimality(state),
        )
