"""One pass: judge the trial point, test the current one, and propose the next."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.methods import stopping
from arcjax._src.methods.base import Algorithm, Goal, Report, Solution, Work
from arcjax._src.methods.regularized.judgement import assess, judge
from arcjax._src.methods.regularized.proposal import propose
from arcjax._src.methods.regularized.state import Setting, State
from arcjax._src.methods.regularized.update import move
from arcjax._src.parts import quasi_newton
from arcjax._src.status import RUNNING, Status
from arcjax._src.subproblems.base import Step

CARRIED = ("sigma", "farthest", "steepest")


class Regularization(Setting, Algorithm):
    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        zero, no, none = jnp.zeros((), x.dtype), jnp.array(False), jnp.int32(0)
        point, curvature = self.expansion.blank(x)
        state = State(
            status=jnp.int32(RUNNING),
            point=point,
            curvature=curvature,
            pairs=None if self.pairs is None else quasi_newton.no_pairs(self.pairs, x),
            scale=jnp.full_like(x, not self.expansion.dense) if self.adaptive_scale else None,
            credit=none if self.adaptive_scale and not self.expansion.dense else None,
            sigma=zero + (self.sigma0 or 0),
            trial=x,
            step=Step(zero, zero, zero, zero, no, none),
            fresh=~no,
            escaping=no,
            escapes=none,
            optimality=zero,
            steepness=zero,
            evidence=stopping.no_evidence(zero),
            farthest=zero,
            steepest=zero,
            abyss=zero,
            memory=self.stepper.solver.init(x),
            last=(zero, no, zero),
        )
        if carried is None:
            return state
        scale = carried.get("scale", state.scale) if self.adaptive_scale else None
        return state._replace(scale=scale, **{name: carried[name] for name in CARRIED})

    def restart(self, state: State, x: Array) -> State:
        """Go on from x after the objective has changed, with σ and the scale as they are."""
        evidence = stopping.no_evidence(jnp.zeros_like(state.sigma))
        return state._replace(
            status=jnp.int32(RUNNING),
            trial=x,
            fresh=jnp.array(True),
            evidence=evidence,
            escapes=jnp.int32(0),
        )

    def step(self, state: State, goal: Goal, spare: Array) -> tuple[State, Work]:
        reached, expand = self.expansion.evaluate(state.trial)
        finite = jnp.isfinite(reached.value + 0 * (jnp.sum(reached.gradient) + jnp.sum(reached.x)))
        trial, attempt = judge(self, state, reached, finite)
        moved, products = move(self, state, reached, expand, trial, goal)
        moved, stationary, failure = assess(self, state, moved, attempt, goal)
        usable = finite | ~state.fresh
        stationary, failure = stationary & usable, jnp.where(usable, failure, Status.NONFINITE)
        going = (failure == RUNNING) & (spare > ~state.fresh)
        proposed = propose(self, state, moved, stationary, going, goal)
        status = jnp.where(
            stationary, jnp.where(proposed.escaping, RUNNING, Status.CONVERGED), failure
        )
        work = Work(~state.fresh, 1, products + proposed.step.products)
        return proposed._replace(status=status, fresh=jnp.array(False)), work

    def report(self, state: State) -> Report:
        point = state.point
        return Report(point.x, point.value, state.optimality, 0, state.sigma, *state.last)

    def finish(self, state: State, goal: Goal) -> Solution:
        point, domain = state.point, self.expansion.problem.domain
        held = (
            None if domain is None else point.gradient - domain.unblocked(point.x, point.gradient)
        )
        carried = {name: getattr(state, name) for name in CARRIED}
        carried |= {} if state.scale is None else {"scale": state.scale}
        zero = jnp.zeros_like(point.value)
        return Solution(
            point.x, point.value, state.status, state.optimality, zero, None, None, held, carried
        )
