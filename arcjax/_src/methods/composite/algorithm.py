"""The slides' first-order method for f + h(c(x)), with quadratic regularization."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.control import select
from arcjax._src.kernels.convex import Norm
from arcjax._src.kernels.domains import Projected
from arcjax._src.kernels.linalg import dot, largest, norm, quotient
from arcjax._src.kernels.normals import Jacobian
from arcjax._src.methods import stopping
from arcjax._src.methods.base import (
    Algorithm,
    Evaluation,
    Goal,
    Method,
    Problem,
    Report,
    Solution,
    Work,
    first_status,
)
from arcjax._src.methods.composite.linearized import Cuts, no_cuts, solve_linearized
from arcjax._src.parts.sigma import InterpolatedSigma, Trial, acceptance
from arcjax._src.status import RUNNING, Status

DENSE_ENTRIES = 2**20
# Steps that may promise only rounding before the solve ends.
PATIENCE = 10


class State(NamedTuple):
    status: Array
    point: Evaluation
    trial: Array
    predicted: Array
    length: Array
    noise: Array
    sigma: Array
    scale: Array
    cuts: Cuts
    dual: Array
    force: Array
    optimality: Array
    steepest: Array
    idle: Array
    fresh: Array
    last: tuple[Array, Array, Array]


@dataclasses.dataclass(frozen=True)
class ProxLinear(Algorithm):
    problem: Problem

    def _outer(self) -> Norm | linalg.Operator:
        assert self.problem.outer is not None
        return self.problem.outer.shape

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, no, start = jnp.zeros((), x.dtype), jnp.array(False), carried or {}
        values = jnp.zeros(jax.eval_shape(self.problem.constraints, x).shape, x.dtype)
        return State(
            jnp.int32(RUNNING),
            Evaluation(x, zero, x, values),
            x,
            zero,
            zero,
            zero,
            start.get("sigma", zero),
            start.get("scale", jnp.zeros_like(x)),
            no_cuts(self._outer(), values, x.size),
            values,
            x,
            zero,
            start.get("steepest", zero),
            jnp.int32(0),
            ~no,
            (zero, no, zero),
        )

    def restart(self, state: State, x: Array) -> State:
        return state._replace(
            status=jnp.int32(RUNNING), trial=x, fresh=jnp.array(True), idle=jnp.int32(0)
        )

    def _scale(self, state: State, jacobian: Jacobian, gradient: Array) -> Array:
        """The Jacobian's largest column norms so far, which free the steps from x's units."""
        if jacobian.matrix is None or isinstance(self.problem.domain, Projected):
            return jnp.ones_like(gradient)
        size = jnp.maximum(norm(jacobian.matrix.T), state.scale)
        return jnp.where(size > 0, size, jnp.where(largest(size) > 0, largest(size), 1))

    def step(self, state: State, goal: Goal, spare: Array) -> tuple[State, Work]:
        problem, outer, eps, domain = (
            self.problem,
            self._outer(),
            self.problem.eps,
            self.problem.domain,
        )
        exact = outer.value if isinstance(outer, Norm) else outer
        smooth, gradient = jax.value_and_grad(problem.function)(state.trial)
        values = problem.constraints(state.trial)
        reached = Evaluation(state.trial, smooth + exact(values), gradient, values)
        finite = jnp.isfinite(reached.value + 0 * jnp.sum(gradient))
        actual = state.point.value - reached.value
        ratio, accepted = acceptance(actual, state.predicted, finite, 0.01, state.noise)
        point = select(accepted | state.fresh, reached, state.point)

        x, dense = point.x, point.x.size * values.size <= DENSE_ENTRIES
        jacobian = Jacobian.at(problem.constraints, x, dense)
        scale = self._scale(state, jacobian, gradient)
        jacobian, gradient = (
            jacobian.scaled(jnp.ones_like(values), 1 / scale),
            point.gradient / scale,
        )
        probe = linalg.generic_vector(x.size, x.dtype)
        slope = norm(gradient) + norm(jacobian.push(probe)) / norm(probe)
        reach = jnp.maximum(norm(scale * x), quotient(jnp.abs(point.value), slope))
        natural = quotient(slope, reach, 1)
        trial = Trial(ratio, accepted, actual, state.predicted, -state.predicted, state.length, 1)
        informative = ~state.fresh & (state.predicted > state.noise)
        sigma = jnp.where(
            informative | ~accepted & ~state.fresh,
            InterpolatedSigma()(state.sigma, trial),
            state.sigma / jnp.where(state.fresh, 1, 2),
        )
        # The dual bound divides by σ, so a much smaller one would drown it in rounding.
        sigma = jnp.where(
            sigma > 0, jnp.maximum(sigma, eps**0.25 * natural), jnp.where(natural > 0, natural, 1)
        )

        cuts = state.cuts.with_cut(exact, point.values, state.fresh)
        rounding = dot(
            jnp.abs(cuts.dual), jacobian.row_norms(scale * jnp.abs(x)) + jnp.abs(point.values)
        )
        noise = (
            8 * eps * (jnp.abs(point.value) + rounding + dot(jnp.abs(point.gradient), jnp.abs(x)))
        )
        region = None if domain is None else domain.steps_from(x, scale)
        answer, cuts = solve_linearized(
            outer, cuts, gradient, point.values, jacobian, sigma, region, eps, noise
        )
        following = (
            x + answer.step / scale if domain is None else domain.move(x, answer.step, scale)
        )

        force = scale * answer.force
        linear = norm(force) if domain is None else domain.linear_decrease(x, force)
        optimality = jnp.maximum(answer.slack, 0) + linear  # an upper bound on the slides' ψ
        free = norm(answer.force if domain is None else domain.unblocked(x, force) / scale)
        steepest = jnp.maximum(state.steepest, slope)
        flat = answer.bound <= noise
        settled = flat & (free <= eps ** (1 / 3) * jnp.maximum(slope, eps**0.25 * steepest))
        idle = jnp.where(flat | (answer.decrease <= noise), state.idle + 1, 0)
        status = first_status(
            (state.fresh & ~finite, Status.NONFINITE),
            (settled if goal.tol is None else optimality <= goal.tol, Status.CONVERGED),
            (stopping.diverged(x), Status.UNBOUNDED),
            (idle > PATIENCE, Status.PRECISION_LIMIT),
        )
        length = norm(answer.step)
        last = jnp.where(state.fresh, jnp.nan, ratio), accepted | state.fresh, state.length
        return State(
            status,
            point,
            following,
            answer.decrease + sigma * length**2 / 2,
            length,
            noise,
            sigma,
            scale,
            cuts,
            answer.dual,
            force,
            optimality,
            steepest,
            idle,
            jnp.array(False),
            last,
        ), Work(~state.fresh, 1, 0)

    def report(self, state: State) -> Report:
        return Report(
            state.point.x, state.point.value, state.optimality, 0, state.sigma, *state.last
        )

    def finish(self, state: State, goal: Goal) -> Solution:
        point, domain = state.point, self.problem.domain
        held = None if domain is None else state.force - domain.unblocked(point.x, state.force)
        carried = {name: getattr(state, name) for name in ("sigma", "scale", "steepest")}
        return Solution(
            point.x,
            point.value,
            state.status,
            state.optimality,
            0 * state.sigma,
            -state.dual,
            None,
            held,
            carried,
        )


class Composite(Method):
    """The method of `minimize_composite`."""

    def _fit(self, problem: Problem, x: Array) -> ProxLinear:
        return ProxLinear(problem)
