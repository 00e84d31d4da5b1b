"""Least squares in a unit of its own, so that squares of residuals neither overflow nor vanish.

The unit is 1 until f leaves the safe range. The solve then starts again where it is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Algorithm, Candidate, Judged, Report, Solution
from arcjax._src.core.problem import Goal
from arcjax._src.core.status import PROPOSED, RUNNING
from arcjax._src.core.work import Work
from arcjax._src.linalg import largest, power_of_two, precision
from arcjax._src.methods.arp import algorithm


class State(NamedTuple):
    unit: Array
    inner: algorithm.State

    @property
    def status(self) -> Array:
        return self.inner.status


@dataclasses.dataclass(frozen=True)
class Rescaled(Algorithm):
    goal: Goal
    in_unit: Callable[[Array | float], algorithm.Regularization]
    stops_early = True

    @property
    def proposes(self) -> bool:
        return True

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        return self.in_unit(1.0).may_meet_tol_at_saddle

    def init(self, x: Array, carried: dict[str, Array] | None) -> State:
        unit = (carried or {}).get("unit", xp.ones((), x.dtype))
        return State(unit, self.in_unit(unit).init(x, carried))

    def step(self, state: State, spare: Array, extent: Array | None) -> tuple[State, Judged, Work]:
        inner, judged, work = self.in_unit(state.unit).step(state.inner, spare, extent)
        leaves = (inner.status == RUNNING) & ~precision.safe_squares(inner.point.value)
        inner = inner._replace(status=xp.where(leaves, PROPOSED, inner.status))
        return State(state.unit, inner), judged, work

    def restarts(self, state: State) -> Array:
        return self._change(state) != 1

    def _change(self, state: State) -> Array:
        point = state.inner.point
        assert point.residual is not None
        size = power_of_two(largest(point.residual))
        return computed_once(xp.where(precision.safe_squares(point.value), 1, size))

    def reconsider(self, state: State, x: Array, moved: Array) -> State:
        scaled, inner, change = self.in_unit(state.unit), state.inner, self._change(state)
        anew = scaled.init(x, None)
        kept = scaled.reconsider(inner, x, moved)
        return State(state.unit * change, select(change != 1, anew, kept))

    def report(self, state: State) -> Report:
        report = self.in_unit(state.unit).report(state.inner)
        return report._replace(fun=report.fun * state.unit * state.unit)

    def candidate(self, state: State) -> Candidate:
        return self.in_unit(state.unit).candidate(state.inner)._replace(unit=state.unit)

    def finish(self, state: State) -> Solution:
        unit, solution = state.unit, self.in_unit(state.unit).finish(state.inner)
        return solution._replace(
            fun=solution.fun * unit * unit,
            bounds=None if solution.bounds is None else solution.bounds * unit * unit,
            carried=solution.carried | {"unit": unit},
        )
