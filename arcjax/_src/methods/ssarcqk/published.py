"""Algorithm 2 of Pei et al. to the letter, with the constants of their section 4."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import select
from arcjax._src.kernels.linalg import dot, norm, quotient, tiny
from arcjax._src.kernels.normals import DenseNormals, IterativeNormals, Normals
from arcjax._src.kernels.sparse import SparseJacobian
from arcjax._src.methods.base import (
    Algorithm,
    Evaluation,
    Goal,
    Report,
    Solution,
    Work,
    first_status,
)
from arcjax._src.methods.ssarcqk.composite_step import (
    horizontal_model,
    lagrangian_hessian,
    least_penalty,
)
from arcjax._src.parts.sigma import acceptance
from arcjax._src.parts.slacks import Slacked
from arcjax._src.status import RUNNING, Status
from arcjax._src.subproblems.base import Request
from arcjax._src.subproblems.shifts import Memory, Shifts

GAMMA_1, GAMMA_2, ETA_1, ETA_2, TAU_1, TAU_2, NU = 0.1, 5.0, 0.01, 0.75, 2.0, 1.0, 1e-4


class State(NamedTuple):
    status: Array
    point: Evaluation
    trial: Array
    predicted: Array
    beta: Array
    penalty: Array
    multipliers: Array
    optimality: Array
    steepest: Array
    factored: Array
    fresh: Array
    memory: Memory
    last: tuple[Array, Array, Array]


class _Unconstrained(Normals):
    def multipliers(self, vector: Array) -> Array:
        return vector[:0]

    def project(self, vector: Array) -> Array:
        return vector

    def restore(self, residual: Array, radius: Array | float) -> tuple[Array, Array]:
        return jnp.zeros((), residual.dtype), jnp.array(True)


@dataclasses.dataclass(frozen=True)
class PublishedSSARCqK(Algorithm):
    form: Slacked
    sparse: SparseJacobian | None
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
            Evaluation(x, zero, x, rows),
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
            (zero, no, zero),
        )

    def _normals(self, x: Array, factored: Array) -> Normals:
        if not self.form.rows:
            return _Unconstrained()
        jacobian = self.form.jacobian(x, self.form.small)
        if jacobian.matrix is not None:
            return DenseNormals(jacobian.matrix)
        return IterativeNormals(jacobian, x, self.sparse, factored)

    def step(self, state: State, goal: Goal, spare: Array) -> tuple[State, Work]:
        problem, old = self.form.problem, state.point
        reached = Evaluation(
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
        beta = jnp.minimum(jnp.where(state.fresh, state.beta, beta), tiny(beta) ** -0.5)

        x, normals = point.x, self._normals(point.x, state.factored)
        multipliers = normals.multipliers(point.gradient)
        hessian = lagrangian_hessian(problem, x, 1, multipliers, 0, False)
        newton, _ = normals.restore(point.values, tiny(beta) ** -0.4)
        alpha = jnp.minimum(1, quotient(jnp.sqrt(beta), norm(newton + 0 * x), 1))  # (5)
        vertical = alpha * newton + 0 * x  # (4)
        model = horizontal_model(normals, hessian, point.gradient, vertical, beta, jnp.array(False))
        same = ~accepted & ~state.fresh & (self.form.rows == 0)
        request = Request(1 / beta, beta, jnp.array(False), same, spare > ~state.fresh)
        across, memory = self.solver.solve(model, request, state.memory)
        decrease = across.decrease - dot(
            vertical, point.gradient + hessian.product(vertical) / 2
        )  # (19), (20)
        gain = alpha * norm(point.values)  # (18), for a Jacobian of full rank
        least, penalty = least_penalty(decrease, gain, NU), state.penalty  # (22)
        raised = jnp.maximum(least, jnp.maximum(TAU_1 * penalty, penalty + TAU_2))
        penalty = jnp.where(penalty < least, raised, penalty)  # (23)

        trial, optimality = x + vertical + across.vector, norm(normals.project(point.gradient))
        steepest = jnp.maximum(state.steepest, norm(point.gradient))
        tol = problem.eps**0.5 * jnp.minimum(steepest, 1) if goal.tol is None else goal.tol
        allowed = problem.eps**0.5 if goal.feasibility is None else goal.feasibility
        status = first_status(
            (state.fresh & ~finite, Status.NONFINITE),
            ((optimality <= tol) & (norm(point.values) <= allowed), Status.CONVERGED),
            (
                request.wanted & jnp.all(trial == x) | (beta < tiny(beta) ** 0.5),
                Status.PRECISION_LIMIT,
            ),
        )
        last = (
            jnp.where(state.fresh, jnp.nan, ratio),
            accepted | state.fresh,
            norm(state.trial - old.x),
        )
        factored = normals.hard if isinstance(normals, IterativeNormals) else state.factored
        return State(
            status,
            point,
            trial,
            decrease + penalty * gain,
            beta,
            penalty,
            multipliers,
            optimality,
            steepest,
            factored,
            jnp.array(False),
            memory,
            last,
        ), Work(~state.fresh, 1, across.products + 2)

    def report(self, state: State) -> Report:
        point = state.point
        return Report(
            point.x, point.value, state.optimality, norm(point.values), 1 / state.beta, *state.last
        )

    def finish(self, state: State, goal: Goal) -> Solution:
        point, carried = (
            state.point,
            {name: getattr(state, name) for name in ("beta", "penalty", "steepest")},
        )
        return self.form.solution(
            point.x,
            state.multipliers,
            point.x,
            carried,
            fun=point.value,
            status=state.status,
            optimality=state.optimality,
            violation=norm(point.values),
        )
