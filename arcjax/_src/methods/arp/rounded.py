"""Secant steps on a GPU's tensor cores, for as long as their rounding does not matter.

In float32, JAX by default lets a GPU round the factors of a matrix product to TF32, which is
several times as fast. That is noise of about 10⁻⁴ in f, harmless while steps gain much more. So the
first steps take it. Once they stop helping, or would end the solve, the point is evaluated again
at full precision and the solve goes on from there. No status rests on a rounded value.
"""

import dataclasses
import functools
from typing import Any

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Judged
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work
from arcjax._src.methods.arp.algorithm import State
from arcjax._src.methods.arp.economical import RESERVED_STEPS, Economical
from arcjax._src.methods.arp.evaluations import Evaluator
from arcjax._src.models.base import Evaluation, Model
from arcjax._src.tracing.matmul_precision import rounded_if

# A step that fails is followed by a much shorter one, which fails too only if f is noise.
MOST_FAILURES = 2


def _evaluate(rounds: Array, precise: Evaluator, model: Model, x: Array, *given: Any) -> Evaluation:
    def first_order() -> Any:
        reached = precise(model, x, *given)
        return reached.point, reached.curvature()

    point, curvature = rounded_if(rounds, first_order)
    return Evaluation.of(point, lambda: curvature)


def _with_ledger(state: State, **changes: Any) -> State:
    memory = state.memory
    return state._replace(memory=memory._replace(ledger=memory.ledger._replace(**changes)))


@dataclasses.dataclass(frozen=True)
class RoundedAtFirst(Economical):
    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        # A resumed solve may be far along already.
        failures = xp.int32(0 if carried is None else MOST_FAILURES)
        return _with_ledger(super().init(x, carried), failures=failures)

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        failures = state.memory.ledger.failures
        rounds = (failures < MOST_FAILURES) & ~(state.fresh & (spare <= RESERVED_STEPS))
        evaluate = functools.partial(_evaluate, rounds, self.evaluate)
        state, judged, work = Economical.step(
            dataclasses.replace(self, evaluate=evaluate), state, spare, extent
        )

        failures = xp.where(judged.accepted, 0, failures + 1)
        ends = (failures >= MOST_FAILURES) | (state.status != RUNNING) | state.memory.ledger.over
        state = select(rounds & ends, self._afresh(state), state)
        failures = xp.where(rounds & ~ends, failures, MOST_FAILURES)
        return _with_ledger(state, failures=failures), judged, work

    def _afresh(self, state: State) -> State:
        """With the secant pairs kept, and with what noise may have done to σ forgotten."""
        zero = xp.zeros_like(state.sigma)
        memory = state.memory._replace(secant=state.memory.secant._replace(sigma=zero))
        state = self.restart(state, state.point.x)._replace(sigma=zero, memory=memory)
        return _with_ledger(state, secant=xp.array(False), over=xp.array(False))
