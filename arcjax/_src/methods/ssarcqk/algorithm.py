"""One pass: judge the trial point, test the current one, and propose the next."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import precision
from arcjax._src.kernels.control import select
from arcjax._src.kernels.linalg import dot, largest, norm, quotient
from arcjax._src.methods.base import (
    Algorithm,
    Judged,
    Report,
    Solution,
    Work,
    first_status,
    same_shapes,
)
from arcjax._src.methods.ssarcqk import controls as adapt
from arcjax._src.methods.ssarcqk import stopping
from arcjax._src.methods.ssarcqk.barrier import Pairs
from arcjax._src.methods.ssarcqk.local import Local, localize
from arcjax._src.methods.ssarcqk.proposal import propose
from arcjax._src.methods.ssarcqk.state import Controls, Point, Proposal, Setting, State
from arcjax._src.parts.problem import Goal
from arcjax._src.parts.ratios import acceptance
from arcjax._src.status import PROPOSED, RUNNING, Status

# The roundings of the largest iterate that its steps may leave in a variable that should be 0.
NOISE = 4


@dataclasses.dataclass(frozen=True)
class Interior(Algorithm):
    goal: Goal
    setting: Setting

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        form, barrier = self.setting.form, self.setting.barrier
        zero, no, rows = jnp.zeros((), x.dtype), jnp.array(False), jnp.zeros(form.rows, x.dtype)
        controls = adapt.blank(rows)
        w = barrier.inside(form.join(x), jnp.where(largest(x) > 0, jnp.minimum(largest(x), 1), 1))
        pairs = barrier.centered(barrier.gaps(w), zero)
        if carried is not None:
            same_shapes(carried, self._carried(controls, Point(w, zero, w, rows, pairs)))
            w, pairs = form.join(x, carried["slacks"]), Pairs(carried["gaps"], carried["duals"])
            controls = Controls(*(carried[name] for name in Controls._fields))
        return State(
            status=jnp.int32(RUNNING),
            point=Point(w, zero, jnp.zeros_like(w), rows, pairs),
            proposal=Proposal(w, pairs, zero, zero, zero, zero, zero, zero, zero, no, no, no),
            controls=controls,
            multipliers=rows,
            held=jnp.zeros_like(w),
            optimality=zero,
            error=zero,
            evidence=stopping.no_evidence(zero),
            escapes=jnp.int32(0),
            settled=no,
            fresh=~no,
            wary=no,
            resumed=jnp.array(carried is not None),
            memory=self.setting.solver.init(w),
            last=Judged(zero, no, zero),
        )

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        setting, goal, reached = self.setting, self.goal, self._evaluate(state)
        finite = jnp.isfinite(
            reached.value + 0 * (jnp.sum(reached.gradient + reached.w) + jnp.sum(reached.values))
        )
        moved, attempt = self._judge(state, reached, finite)
        moved = adapt.revive_barrier(setting, moved)
        jacobian = setting.form.jacobian(moved.point.w, setting.solver.dense)
        moved = adapt.begin(setting, adapt.measure_rows(setting, moved, jacobian))
        rounding = setting.rounding(moved, jacobian)
        moved = adapt.switch_aim(setting, adapt.relax_if_degenerate(setting, moved, goal), rounding)
        local = localize(setting, moved, jacobian, rounding)
        moved, stationary, failure = self._assess(moved, local, attempt, goal)
        moved = adapt.lower_barrier(setting, moved, local, goal)
        probe = stationary & (moved.escapes < stopping.MOST_ESCAPES)
        moved, products = propose(setting, moved, local, probe, spare > ~state.fresh)

        ended, controls = stationary & ~moved.proposal.escaping, moved.controls
        hopeless = self._violated(moved, local, self.setting.precision.half, goal)
        status = first_status(
            (state.fresh & ~finite, Status.NONFINITE),
            (ended & controls.optimizing, self._success(moved)),
            (
                ended & (controls.uniform > 0),
                jnp.where(hopeless, Status.INFEASIBLE, Status.PRECISION_LIMIT),
            ),
            (~stationary, failure),
        )
        moved = moved._replace(status=status, settled=moved.settled | ended, fresh=jnp.array(False))
        return moved, moved.last, Work(~state.fresh, 1, products)

    def _success(self, state: State) -> Array | int:
        """The status of a point that passes the method's own test."""
        if self.goal.tol is not None:
            return Status.CONVERGED
        if self.goal.residual_tol is None:
            return PROPOSED
        small = jnp.sqrt(2 * state.point.value) <= self.goal.residual_tol
        return jnp.where(small, Status.CONVERGED, PROPOSED)

    def reconsider(self, state: State) -> State:
        evidence = stopping.no_evidence(jnp.zeros_like(state.error))
        return state._replace(
            status=jnp.int32(RUNNING), evidence=evidence, settled=False, wary=True
        )

    def _evaluate(self, state: State) -> Point:
        form, problem, proposal = self.setting.form, self.setting.problem, state.proposal
        x = self._without_noise(state)
        value, gradient = jax.value_and_grad(problem.objective)(x)
        values = problem.constraints(x) + state.controls.relaxation
        # A slack moves to its constraint's value wherever that costs the barrier little.
        slacks, inequalities = proposal.w[form.size :], values[form.equalities :]
        w = form.join(x, jnp.where(inequalities > slacks / 2, inequalities, slacks))
        pairs = proposal.pairs._replace(gaps=self.setting.barrier.gaps(w, proposal.pairs.gaps))
        return Point(w, value, form.join(gradient), values, pairs)

    def _without_noise(self, state: State) -> Array:
        """The trial x. After a refusal, entries that hold only the steps' rounding are set to 0."""
        proposal, size = state.proposal, self.setting.form.size
        noise = self.setting.precision.rounding * NOISE * state.controls.farthest
        gap = jnp.min(proposal.pairs.gaps[:, :size], axis=0, initial=jnp.inf)
        x = proposal.w[:size]
        return jnp.where(state.wary & (jnp.abs(x) <= noise) & (gap > 2 * noise), 0, x)

    def _violated(self, state: State, local: Local, share: float, goal: Goal) -> Array:
        """Whether the violation passes both this share of its terms and the user's tolerance."""
        beyond = ~self.setting.within(state.point, local.rounding, share)
        allowed = goal.feasibility
        return beyond if allowed is None else beyond & (self.setting.violation(state) > allowed)

    def _judge(self, state: State, reached: Point, finite: Array) -> tuple[State, stopping.Attempt]:
        """Compare the merit function's decrease with the predicted one, (24)."""
        setting, point, step, controls = self.setting, state.point, state.proposal, state.controls
        size, eps, change = setting.form.size, setting.precision, reached.w - point.w
        motion = stopping.relative_motion(point.w[:size], change[:size], controls.farthest, eps)
        fall, blur = point.value - reached.value, eps.accuracy * jnp.abs(point.value)
        # Where f's own difference is rounding, the two gradients still measure it.
        trapezoid = -dot(point.gradient + reached.gradient, change) / 2
        lost = (jnp.abs(fall - trapezoid) <= blur) | (motion <= eps.stationarity) & step.newton
        before, after = (setting.infeasibility(at, controls) for at in (point, reached))
        actual = jnp.where(
            controls.optimizing,
            jnp.where(lost, trapezoid, fall) + controls.penalty * (before - after),
            (before - after) * (before + after) / 2,
        )
        actual += controls.barrier * setting.barrier.decrease(point.pairs.gaps, reached.pairs.gaps)
        tame = after <= jnp.maximum(controls.ceiling, before)
        ratio, accepted = acceptance(actual, step.predicted, finite & tame, 1e-4, step.noise)
        accepted = accepted & (~step.escaping | (actual > step.noise)) | state.fresh

        attempt = stopping.Attempt(
            value=jnp.where(accepted & ~state.fresh, -actual, 0),  # the merit, from where it was
            gradient=state.error,
            contraction=state.error,
            predicted=step.predicted,
            ratio=jnp.where(step.predicted > step.noise, ratio, 0),
            noise=step.noise + blur * controls.optimizing,
            motion=motion,
            light=step.light,
        )
        return state._replace(
            point=select(accepted, reached, point),
            controls=controls._replace(
                radius=adapt.next_radius(controls.radius, step, ratio, accepted)
            ),
            escapes=jnp.where(accepted & step.escaping, 0, state.escapes + step.escaping),
            last=Judged(ratio, accepted, step.length),
        ), attempt

    def _assess(
        self, state: State, local: Local, attempt: stopping.Attempt, goal: Goal
    ) -> tuple[State, Array, Array]:
        """Whether the point passes the first-order test, and if not, any failure."""
        setting, point, controls, lagrangian = (
            self.setting,
            state.point,
            state.controls,
            local.lagrangian,
        )
        barrier, eps, optimizing = setting.barrier, setting.precision, controls.optimizing
        ahead = barrier.ahead(point.pairs.gaps, lagrangian)
        optimality = norm(lagrangian * jnp.minimum(ahead, 1))
        error = local.dual_residual + optimizing * controls.curvature * norm(local.residuals)
        error += jnp.sqrt(controls.curvature * barrier.complementarity(point.pairs))

        # Near a singular minimizer, steps crawl on a gradient far below what rounding x causes.
        size = largest(setting.sizes(state)[: setting.form.size])
        floor = eps.eps * controls.hessian_size * size
        buried = (error <= eps.coarse * floor) & (attempt.predicted <= eps.eps * size * floor)
        attempt = attempt._replace(
            noise=attempt.noise + buried * eps.eps * size * floor,
            ratio=jnp.where(buried, 0, attempt.ratio),
            gradient=error,
            contraction=quotient(error, state.error, 1),
            light=(attempt.light | buried) & ~state.fresh,
            predicted=jnp.where(state.fresh, jnp.inf, attempt.predicted),
            motion=jnp.where(state.fresh, jnp.inf, attempt.motion),
        )
        evidence, settled, stalled = stopping.weigh(
            state.evidence._replace(lowest=0 * error), attempt, eps
        )
        settled |= error == 0
        feasible = setting.within(point, local.rounding, eps.accuracy)
        if goal.feasibility is not None:
            feasible = setting.violation(state) <= goal.feasibility
        # Steps can also stop helping in a jam, so the gradient must bear them out.
        unblocked = largest(lagrangian * jnp.minimum(quotient(ahead, size, 1), 1))
        allowed = (
            eps.stationarity * largest(local.gradient)
            + 100 * eps.accuracy * controls.hessian_size * size
        )
        # All else may vanish, but rounding from the start stays.
        allowed += eps.eps * controls.first_barrier
        critical = settled & (unblocked <= allowed) if goal.tol is None else optimality <= goal.tol
        if goal.residual_tol is not None:
            critical |= jnp.sqrt(2 * point.value) <= goal.residual_tol
        stationary = jnp.where(optimizing, critical & feasible, settled | stalled)

        stuck = optimizing & (stalled | settled & (attempt.motion <= eps.eps))
        restorable = self._violated(state, local, eps.accuracy, goal)
        runaway = (point.value < controls.abyss) & ~self._violated(
            state, local, self.setting.precision.half, goal
        )
        runaway |= precision.diverged(point.w, point.value)
        failure = first_status(
            (runaway, Status.UNBOUNDED),
            (stuck & ~restorable, PROPOSED if goal.tol is None else Status.PRECISION_LIMIT),
        )

        stiff = 2 * barrier.curvature(point.pairs) * local.scale**2 > controls.curvature
        active = stiff & (ahead < 1 / precision.least_squarable(error)) | ~barrier.free
        state = state._replace(
            multipliers=optimizing * local.multipliers,
            held=jnp.where(optimizing & active, lagrangian, 0),
            optimality=jnp.where(
                optimizing, optimality, quotient(optimality, norm(local.residuals))
            ),
            error=error,
            evidence=evidence,
            settled=stuck & restorable,
        )
        return state, stationary & ~runaway, failure

    def report(self, state: State) -> Report:
        point, violation = state.point, self.setting.violation(state)
        x, sigma = point.w[: self.setting.form.size], state.proposal.sigma
        return Report(
            x,
            point.value,
            state.optimality,
            violation,
            sigma,
            state.controls.restoring,
        )

    def _carried(self, controls: Controls, point: Point) -> dict[str, Array]:
        return (
            controls._asdict()
            | point.pairs._asdict()
            | {"slacks": point.w[self.setting.form.size :]}
        )

    def finish(self, state: State) -> Solution:
        point = state.point
        return self.setting.form.solution(
            point.w,
            state.multipliers,
            state.held,
            self._carried(state.controls, point),
            fun=point.value,
            status=state.status,
            optimality=state.optimality,
            violation=self.setting.violation(state),
        )
