"""The one loop of every solve: counts, the step limit, history, progress and the certificate."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from arcjax._src.backend.arrays import overwritten
from arcjax._src.backend.control import as_arrays, cond, same_types, select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.levelling import Drift
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Algorithm, Judged, Report, Solution, first_status
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.drivers.examination import Examined, examine
from arcjax._src.drivers.starts import Found
from arcjax._src.drivers.stragglers import while_going

HISTORY_BYTES = 2**27
_SHOWN = ("fun", "optimality", "violation", "sigma")  # in the order of `Iterate`

Observer = Callable[[dict[str, Any], Array], Array]
Rows = dict[str, Array]


class Outcome(NamedTuple):
    solution: Solution
    work: Work
    history: Rows | None
    minima: Found | None = None  # of many starts, of which this is the best


class Carry(NamedTuple):
    state: Any
    counts: Array
    going: Array
    stopped: Any
    history: Rows | None
    path: Path | None
    drift: Drift | None

    @property
    def work(self) -> Work:
        return Work(*self.counts)

    @property
    def effort(self) -> Array:
        """The sum of its counts. That follows the time more closely than the steps do."""
        return xp.sum(self.counts)

    def goes_until(self, pause: Array | None) -> Array:
        return self.going if pause is None else self.going & (self.effort < pause)


def _blank_history(report: Report, rows: int) -> Rows:
    def column(entry: Any) -> Array:
        return xp.full((rows, *np.shape(entry)), xp.nan, report.x.dtype)

    entries = report._asdict() | dict.fromkeys(Judged._fields, 0)
    if rows * report.x.size * report.x.dtype.itemsize > HISTORY_BYTES:
        del entries["x"]
    return jax.tree.map(column, entries) | {
        "accepted": xp.arange(rows) == 0,
        "phase": xp.zeros(rows, xp.int32),
        "stats": xp.zeros((rows, len(Work._fields)), xp.int32),
    }


def _record(history: Rows, counts: Array, report: Report, judged: Judged, stepped: Array) -> Rows:
    """A pass that only takes up a start, or a new target, keeps the row's last judged step."""
    row = Work(*counts).steps
    earlier = Judged(*(history[name][row] for name in Judged._fields))
    entries = report._asdict() | select(stepped, judged, earlier)._asdict() | {"stats": counts}
    return {name: overwritten(column, row, entries[name]) for name, column in history.items()}


class Run(NamedTuple):
    carry: Carry
    examined: Examined | None  # unless the method ends each solve by itself


@dataclasses.dataclass(frozen=True)
class Loop:
    """The first pass evaluates x, and is no step. A driver repeats passes while `going` holds."""

    problem: Problem
    algorithm: Algorithm
    max_steps: Array
    rows: int = 0  # of history
    observe: Observer | None = None
    stop: Callable[..., Array] | None = None

    def start(self, x: Array, carried: dict[str, Array] | None, valid: Array) -> Run:
        algorithm = self.algorithm
        state = algorithm.init(x, carried)
        is_examined = algorithm.proposes or algorithm.may_meet_tol_at_saddle
        carry = Carry(
            state,
            Work().stacked(),
            valid,
            None if self.observe is None and self.stop is None else False,
            _blank_history(algorithm.report(state), self.rows) if self.rows else None,
            Path.starting(x, carried) if is_examined else None,
            Drift.starting(self.problem, x) if algorithm.goal.tol is None and is_examined else None,
        )
        return as_arrays(Run(carry, Examined.none(x) if is_examined else None))

    def advance(self, carry: Carry) -> Carry:
        """One pass."""
        history = carry.history
        path = carry.path
        drift = carry.drift
        stopped = carry.stopped
        first = carry.work.evaluations == 0
        extent = path.extent if path is not None and self.algorithm.proposes else None
        steps_left = self.max_steps - carry.work.steps
        state, judged, spent = self.algorithm.step(carry.state, steps_left, extent)
        counts = carry.counts + spent.stacked()
        steps = Work(*counts).steps
        report = self.algorithm.report(state)
        going = (state.status == RUNNING) & (steps < self.max_steps)
        if path is not None:
            path = path.through(report.x, report.fun, first)
        if history is not None:
            history = _record(history, counts, report, judged, spent.stepped)
        if path is not None and drift is not None:
            drift = drift.after(self.problem, path, report.x, report.fun)
        unpaused = True if drift is None else ~drift.due
        if stopped is None:
            return Carry(state, counts, going & unpaused, stopped, history, path, drift)
        shown = {"step": steps, "x": report.x}
        shown = shown | {name: xp.asarray(getattr(report, name), report.x.dtype) for name in _SHOWN}
        shown = shown | {"accepted": judged.accepted}
        if self.stop is not None:
            stopped = stopped | (self.stop(*shown.values()) & (spent.stepped | first))
            going = going & ~stopped
        if self.observe is not None:
            passed = {
                "active": carry.going,
                "first": first,
                "stepped": spent.stepped,
                "last": ~going,
            }
            point = shown.pop("x")
            stopped = stopped | self.observe(shown | passed | {"limit": self.max_steps}, point)
            going = going & ~stopped
        return Carry(state, counts, going & unpaused, stopped, history, path, drift)

    def examined(self, run: Run, carry: Carry) -> Run:
        """With the certificate's answer to whatever the passes have paused for."""
        algorithm = self.algorithm
        state = carry.state
        assert run.examined is not None and carry.path is not None
        examined, verdict = examine(
            self.problem, algorithm, run.examined, state, carry.path, carry.drift, carry.work
        )
        # A method may propose again without a step, so refusals have a limit of their own.
        steps = xp.maximum(carry.work.steps, examined.refusals - 1)
        going = (examined.status == RUNNING) & (steps < self.max_steps)
        if carry.stopped is not None:
            going = going & ~carry.stopped

        def reconsidered() -> Any:
            return same_types(algorithm.reconsider(state, verdict.point, verdict.refuted), state)

        following = carry._replace(
            state=cond(going & (state.status != RUNNING), reconsidered, lambda: state),
            counts=carry.counts + verdict.counts,
            going=going,
            drift=carry.drift and carry.drift.renewed(),
        )
        return same_types(Run(following, examined), run)

    def reviewed(self, run: Run, carry: Carry) -> Run:
        """On the host, the run after a pass that gave this carry."""
        if carry.going or run.examined is None:
            return run._replace(carry=carry)
        return self.examined(run, carry)

    def passes(self, carry: Carry, pause: Array | None) -> Carry:
        """As one compiled loop, until they end or their effort reaches `pause`."""
        if pause is None:
            return while_going(self.advance, carry)
        return while_loop(lambda last: last.goes_until(pause), self.advance, carry)

    def compiled(self, run: Run, pause: Array | None = None) -> Run:
        """The compiled driver: the run at its end, or once its effort reaches `pause`."""
        if run.examined is None:
            return run._replace(carry=self.passes(run.carry, pause))
        examined = lambda last: self.examined(last, self.passes(last.carry, pause))
        return while_loop(lambda last: last.carry.goes_until(pause), examined, run)

    def finish(self, run: Run, valid: Array) -> Outcome:
        end = run.carry
        status = end.state.status if run.examined is None else run.examined.status
        solution = self.algorithm.finish(end.state)
        # A run that is still going has paused, or was interrupted.
        stopped = end.going if end.stopped is None else end.going | end.stopped
        status = first_status(
            (~valid, Status.INVALID_INPUT),
            (status != RUNNING, status),
            (stopped, Status.STOPPED),
            (True, Status.MAX_STEPS),
        )
        solution = solution._replace(
            status=status,
            fun=xp.where(valid, solution.fun, xp.nan),
            optimality=xp.where(valid, solution.optimality, xp.nan),
        )
        if end.path is not None and run.examined is not None:
            found = {"check": run.examined.check, "suspects": run.examined.suspects}
            solution = solution._replace(carried=solution.carried | end.path._asdict() | found)
        history = end.history
        if history is not None:  # The last row takes in the certificate's work.
            history = history | {"stats": overwritten(history["stats"], end.work.steps, end.counts)}
        return Outcome(solution, end.work, history)
