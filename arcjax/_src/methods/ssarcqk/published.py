"""Algorithm 2 of Pei et al. to the letter, with the constants of their section 4."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import select
from arcjax._src.kernels.linalg import dot, norm, quotient
from arcjax._src.kernels.matrices import Full
from arcjax._src.kernels.normals import DenseNormals, IterativeNormals, Normals
from arcjax._src.kernels.precision import almost_zero, least_squarable
from arcjax._src.kkt.products import MatrixFree
from arcjax._src.methods.base import Algorithm, Judged, Report, Solution, Work, first_status
from arcjax._src.parts.problem import Goal
from arcjax._src.parts.ratios import acceptance
from arcjax._src.parts.slacks import Slacked
from arcjax._src.status import PROPOSED, RUNNING, Status
from arcjax._src.subproblems.base import Quadratic, Request
from arcjax._src.subproblems.shifts import Memory, Shifts

GAMMA_1, GAMMA_2, ETA_1, ETA_2, TAU_1, TAU_2, NU = 0.1, 5.0, 0.01, 0.75, 2.0, 1.0, 1e-4


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    values: Array  # of c


class State(NamedTuple):
    status: Array
    point: Point
    trial: Array
    predicted: Array
    beta: Array
    penalty: Array
    multipliers: Array
    optimality: Array
    steepest: Array  # the largest ‖∇f‖, which sets the threshold if there is no `tol`
    wary: Array  # the certificate has refused a point at that threshold
    fresh: Array
    memory: Memory


class _Unconstrained(Normals):
    def multipliers(self, vector: Array) -> Array:
        return vector[:0]

    def project(self, vector: Array) -> Array:
        return vector

    def restore(self, residual: Array, radius: Array | float) -> Array:
        return jnp.zeros((), residual.dtype)


@dataclasses.dataclass(frozen=True)
class PublishedSSARCqK(Algorithm):
    goal: Goal
    form: Slacked
    large: MatrixFree | None
    solver: Shifts = Shifts(published=True)

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, no, rows = (
            jnp.zeros((), x.dtype),
            jnp.array(False),
            jnp.zeros(self.form.rows, x.dtype),
        )
        start = carried or {"beta": zero + 1, "penalty": zero + 1, "steepest": zero}
        return State(
            jnp.int32(RUNNING),
            Point(x, zero, x, rows),
            x,
            zero,
            start["beta"],
            start["penalty"],
            rows,
            zero,
            start["steepest"],
            no,
            ~no,
            self.solver.init(x),
        )

    def _normals(self, x: Array) -> Normals:
        if not self.form.rows:
            return _Unconstrained()
        if self.large is None:
            whole = self.form.jacobian(x, True)
            assert isinstance(whole, Full)
            return DenseNormals(whole.entries)
        jacobian, zeros = self.large.jacobian(x), jnp.zeros(self.form.rows, x.dtype)
        return IterativeNormals(jacobian, x, self.large.preconditioner(jacobian, zeros))

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        problem, goal, old = self.form.problem, self.goal, state.point
        reached = Point(
            state.trial,
            *jax.value_and_grad(problem.objective)(state.trial),
            problem.constraints(state.trial),
        )
        finite = jnp.isfinite(
            reached.value + 0 * (jnp.sum(reached.gradient) + jnp.sum(reached.values))
        )
        actual = (
            old.value - reached.value + state.penalty * (norm(old.values) - norm(reached.values))
        )
        ratio, accepted = acceptance(actual, state.predicted, finite, ETA_1)  # (24)
        point = select(accepted | state.fresh, reached, old)

        limit, betas = GAMMA_1 * state.beta, state.memory.betas
        shrunk = jnp.max(jnp.where(betas <= limit, betas, 0))  # lines 14 to 18
        beta = jnp.where(
            accepted,
            jnp.where(ratio > ETA_2, GAMMA_2, 1) * state.beta,
            jnp.where(shrunk > 0, shrunk, limit),
        )
        beta = jnp.minimum(jnp.where(state.fresh, state.beta, beta), 1 / least_squarable(beta))

        x, normals = point.x, self._normals(point.x)
        multipliers = normals.multipliers(point.gradient)
        lagrangian = lambda y: problem.objective(y) - dot(multipliers, problem.constraints(y))
        _, hessian = jax.linearize(jax.grad(lagrangian), x)
        newton = normals.restore(point.values, 1 / almost_zero(beta))
        alpha = jnp.minimum(1, quotient(jnp.sqrt(beta), norm(newton + 0 * x), 1))  # (5)
        vertical = alpha * newton + 0 * x  # (4)
        # (7) and (8), with the projector ZZᵀ for the null-space basis Z
        reduced = normals.project(point.gradient + hessian(vertical))
        model = Quadratic(reduced, hessian, restrict=normals.project)
        same = ~accepted & ~state.fresh & (self.form.rows == 0)
        request = Request(1 / beta, beta, jnp.array(False), same, spare > ~state.fresh)
        across, memory = self.solver.solve(model, request, state.memory)
        slope = point.gradient + hessian(vertical) / 2
        decrease = across.decrease - dot(vertical, slope)  # (19), (20)
        gain = alpha * norm(point.values)  # (18), for a Jacobian of full rank
        least, penalty = quotient(-decrease, (1 - NU) * gain), state.penalty  # (22)
        raised = jnp.maximum(least, jnp.maximum(TAU_1 * penalty, penalty + TAU_2))
        penalty = jnp.where(penalty < least, raised, penalty)  # (23)

        trial, optimality = x + vertical + across.vector, norm(normals.project(point.gradient))
        steepest = jnp.maximum(state.steepest, norm(point.gradient))
        eps, violation = problem.precision, norm(point.values)
        tol = ~state.wary * eps.half * jnp.minimum(steepest, 1) if goal.tol is None else goal.tol
        allowed = eps.accuracy if goal.feasibility is None else goal.feasibility
        # The same step again, after a rejection, shows that the shifts have run out.
        repeated = ~accepted & ~state.fresh & jnp.all(trial == state.trial)
        lost = jnp.all(trial == x) | repeated & (decrease <= eps.noise(point.value))
        status = first_status(
            (state.fresh & ~finite, Status.NONFINITE),
            (
                (optimality <= tol) & (violation <= allowed),
                PROPOSED if self.proposes else Status.CONVERGED,
            ),
            (request.wanted & lost, PROPOSED if self.proposes else Status.PRECISION_LIMIT),
            (
                request.wanted & repeated | ~jnp.any(memory.betas > 0) & (across.products > 0),
                Status.STALLED,
            ),
        )
        judged = Judged(ratio, accepted | state.fresh, norm(state.trial - old.x))
        return (
            State(
                status,
                point,
                trial,
                decrease + penalty * gain,
                beta,
                penalty,
                multipliers,
                optimality,
                steepest,
                state.wary,
                jnp.array(False),
                memory,
            ),
            judged,
            Work(~state.fresh, 1, across.products + 2),
        )

    def report(self, state: State) -> Report:
        point = state.point
        return Report(point.x, point.value, state.optimality, norm(point.values), 1 / state.beta)

    def reconsider(self, state: State) -> State:
        return state._replace(status=jnp.int32(RUNNING), wary=jnp.array(True))

    def finish(self, state: State) -> Solution:
        point, carried = (
            state.point,
            {name: getattr(state, name) for name in ("beta", "penalty", "steepest")},
        )
        return self.form.solution(
            point.x,
            point.values,
            state.multipliers,
            point.x,
            carried,
            fun=point.value,
            status=state.status,
            optimality=state.optimality,
        )
