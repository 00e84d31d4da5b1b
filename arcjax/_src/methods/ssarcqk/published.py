"""Algorithm 2 of Pei et al. to the letter, with the constants of their section 4."""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Judged, Report, Solution, first_status
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.kkt.products import MatrixFree
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.linalg.matrices import Full
from arcjax._src.linalg.normals import DenseNormals, IterativeNormals, Normals
from arcjax._src.linalg.precision import almost_zero, least_squarable
from arcjax._src.methods.arp.evaluations import gradient_if
from arcjax._src.methods.ratios import acceptance
from arcjax._src.methods.slacks import Slacked
from arcjax._src.subproblems.base import Quadratic, Request
from arcjax._src.subproblems.shifts import Memory, Shifts

GAMMA_1, GAMMA_2, ETA_1, ETA_2, TAU_1, TAU_2, NU = 0.1, 5.0, 0.01, 0.75, 2.0, 1.0, 1e-4
# μ₋₁ is left open. Table 6's first steps have ρ = 1 − 2μ₋₁, and all of them pass.
FIRST_PENALTY, FIRST_LAGRANGIAN_PENALTY = 1.0, 0.1


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    values: Array  # of c


class Controls(NamedTuple):
    """The names are those of the checkpoint format."""

    beta: Array
    penalty: Array
    steepest: Array  # the largest ‖∇f‖, which sets the threshold if there is no `tol`


class State(NamedTuple):
    status: Array
    point: Point
    trial: Array
    predicted: Array
    controls: Controls
    multipliers: Array
    optimality: Array
    wary: Array  # the certificate has refused a point at that threshold
    fresh: Array
    memory: Memory


@dataclasses.dataclass(frozen=True)
class PublishedSSARCqK(Algorithm):
    goal: Goal
    form: Slacked
    large: MatrixFree | None
    lagrangian: bool  # whether that takes f's place in the merit function
    solver: Shifts = Shifts(published=True)

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, rows = xp.zeros((), x.dtype), xp.zeros(self.form.rows, x.dtype)
        penalty = FIRST_LAGRANGIAN_PENALTY if self.lagrangian else FIRST_PENALTY
        controls, no = Controls(zero + 1, zero + penalty, zero), xp.array(False)
        if carried:
            controls = Controls(*(carried[name] for name in Controls._fields))
        point, memory = Point(x, zero, x, rows), self.solver.init(x)
        return State(xp.int32(RUNNING), point, x, zero, controls, rows, zero, no, ~no, memory)

    def _normals(self, x: Array) -> Normals:
        if self.large is None:
            whole = self.form.jacobian(x, True)
            assert isinstance(whole, Full)
            return DenseNormals(whole.entries)
        jacobian, zeros = self.large.jacobian(x), xp.zeros(self.form.rows, x.dtype)
        return IterativeNormals(jacobian, x, self.large.preconditioner(jacobian, zeros))

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        problem, goal, old = self.form.problem, self.goal, state.point
        (beta, penalty, steepest), values = state.controls, problem.oracle.constraints(state.trial)
        value = problem.oracle.objective(state.trial)
        actual = old.value - value + penalty * (norm(old.values) - norm(values))
        if self.lagrangian:
            actual = actual - dot(state.multipliers, old.values - values)
        judged = lambda finite: acceptance(actual, state.predicted, finite, ETA_1)  # (24)
        finite = xp.isfinite(value + 0 * xp.sum(values))
        wanted = judged(finite)[1] | state.fresh
        gradient = gradient_if(wanted, problem.oracle, state.trial)
        finite = finite & xp.isfinite(0 * xp.sum(gradient))
        ratio, accepted = judged(finite)
        accepted = accepted & wanted
        point = select(accepted | state.fresh, Point(state.trial, value, gradient, values), old)

        limit, betas = GAMMA_1 * beta, state.memory.betas
        shrunk = xp.max(xp.where(betas <= limit, betas, 0))  # lines 14 to 18
        grown = xp.where(ratio > ETA_2, GAMMA_2, 1) * beta
        updated = xp.where(accepted, grown, xp.where(shrunk > 0, shrunk, limit))
        beta = xp.minimum(xp.where(state.fresh, beta, updated), 1 / least_squarable(beta))

        x, normals = point.x, self._normals(point.x)
        multipliers = normals.multipliers(point.gradient)
        hessian = problem.oracle.lagrangian_product(x, 1, multipliers)
        newton = normals.restore(point.values, 1 / almost_zero(beta))
        alpha = xp.minimum(1, quotient(xp.sqrt(beta), norm(newton), 1))  # (5)
        vertical = alpha * newton  # (4)
        # (7) and (8), with the projector ZZᵀ for the null-space basis Z
        tilt = hessian(vertical)
        reduced = normals.project(point.gradient + tilt)
        model = Quadratic(reduced, hessian, restrict=normals.project)
        same = ~accepted & ~state.fresh & (self.form.rows == 0)
        request = Request(1 / beta, beta, xp.array(False), same, spare > ~state.fresh)
        across, memory = self.solver.solve(model, request, state.memory)
        slope = point.gradient + tilt / 2
        decrease = across.decrease - dot(vertical, slope)  # (19), (20)
        if self.lagrangian:
            decrease = decrease - alpha * dot(multipliers, point.values)  # as Jv = −αc
        gain = alpha * norm(point.values)  # (18), for a Jacobian of full rank
        least = quotient(-decrease, (1 - NU) * gain)  # (22)
        raised = xp.maximum(least, xp.maximum(TAU_1 * penalty, penalty + TAU_2))
        penalty = xp.where(penalty < least, raised, penalty)  # (23)

        trial, optimality = x + vertical + across.vector, norm(normals.project(point.gradient))
        steepest = xp.maximum(steepest, norm(point.gradient))
        eps, violation = problem.precision, norm(point.values)
        tol = ~state.wary * eps.half * xp.minimum(steepest, 1) if goal.tol is None else goal.tol
        allowed = eps.accuracy if goal.feasibility is None else goal.feasibility
        # The same step again, after a rejection, shows that the shifts have run out.
        repeated = ~accepted & ~state.fresh & xp.all(trial == state.trial)
        lost = xp.all(trial == x) | repeated & (decrease <= eps.noise(point.value))
        met, exhausted = (optimality <= tol) & (violation <= allowed), ~xp.any(memory.betas > 0)
        status = first_status(
            (state.fresh & ~finite, Status.NONFINITE),
            (met, PROPOSED if self.proposes else Status.CONVERGED),
            (request.wanted & lost, PROPOSED if self.proposes else Status.PRECISION_LIMIT),
            (request.wanted & repeated | exhausted & (across.products > 0), Status.STALLED),
        )
        outcome = Judged(ratio, accepted | state.fresh, norm(state.trial - old.x))
        following = state._replace(
            status=status,
            point=point,
            trial=trial,
            predicted=decrease + penalty * gain,
            controls=Controls(beta, penalty, steepest),
            multipliers=multipliers,
            optimality=optimality,
            fresh=xp.array(False),
            memory=memory,
        )
        factored = self.large is None or self.large.preconditions
        work = Work(~state.fresh, 1, wanted, 1, factorizations=factored, inner_steps=1)
        return following, outcome, work.plus(across.work)

    def report(self, state: State) -> Report:
        point, sigma = state.point, 1 / state.controls.beta
        return Report(point.x, point.value, state.optimality, norm(point.values), sigma)

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        return state._replace(
            status=xp.int32(RUNNING),
            trial=xp.where(moved, x, state.trial),
            fresh=moved,
            wary=xp.array(True),
        )

    def finish(self, state: State) -> Solution:
        point = state.point
        return self.form.solution(
            point.x,
            point.values,
            state.multipliers,
            xp.zeros_like(point.x),
            state.controls._asdict(),
            fun=point.value,
            status=state.status,
            optimality=state.optimality,
        )
