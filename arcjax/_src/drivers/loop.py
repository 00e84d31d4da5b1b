"""The one loop of every solve: counts, the step limit, history, progress and the certificate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from arcjax._src.backend.arrays import overwritten
from arcjax._src.backend.control import as_arrays, cond, in_any_lane, same_types, select, while_loop
from arcjax._src.backend.namespace import running, xp
from arcjax._src.certificate.conditions import certify
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Algorithm, Judged, Report, Solution, first_status
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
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

    @property
    def work(self) -> Work:
        return Work(*self.counts)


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


def _if_wanted(wanted: Array, test: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    granted, counts = cond(in_any_lane(wanted), test, lambda: (xp.array(False), Work().stacked()))
    return granted, wanted * counts


class Run(NamedTuple):
    carry: Carry
    status: Array  # as of the last proposal
    refused: Array  # f at the last point that the certificate refused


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
        carry = Carry(
            state,
            Work().stacked(),
            valid,
            None if self.observe is None and self.stop is None else False,
            _blank_history(algorithm.report(state), self.rows) if self.rows else None,
            Path.starting(x, carried) if algorithm.proposes else None,
        )
        return as_arrays(Run(carry, xp.int32(RUNNING), xp.full((), xp.nan, x.dtype)))

    def advance(self, carry: Carry) -> Carry:
        """One pass."""
        history = carry.history
        path = carry.path
        stopped = carry.stopped
        first = carry.work.evaluations == 0
        state, judged, spent = self.algorithm.step(
            carry.state, self.max_steps - carry.work.steps, None if path is None else path.extent
        )
        counts = carry.counts + spent.stacked()
        steps = Work(*counts).steps
        report = self.algorithm.report(state)
        going = (state.status == RUNNING) & (steps < self.max_steps)
        if path is not None:
            path = path.through(report.x, report.fun, first)
        if history is not None:
            history = _record(history, counts, report, judged, spent.stepped)
        if stopped is None:
            return Carry(state, counts, going, stopped, history, path)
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
        return Carry(state, counts, going, stopped, history, path)

    def examined(self, run: Run, carry: Carry) -> Run:
        """With the certificate's answer to any proposal that the passes have ended with.

        The solve goes on from a refused point, unless the last refused one was as low.
        """
        problem, algorithm = self.problem, self.algorithm
        state = carry.state
        path = carry.path
        assert path is not None
        value = algorithm.report(state).fun
        restarts = algorithm.restarts(state)
        proposed = (state.status == PROPOSED) & ~xp.asarray(restarts)
        precision = problem.precision
        fall = run.refused - value
        stuck = (fall <= precision.noise(value)) | precision.about_to_underflow(fall)
        candidate = algorithm.candidate(state)

        def test() -> tuple[Array, Array]:
            granted, work = certify(problem, algorithm.goal, candidate, path, stuck)
            return granted, work.stacked()

        # For a cheap function, a branch would cost a compiled solve more than it saves.
        always = running.host is None and not problem.cost.matters
        granted, spent = test() if always else _if_wanted(proposed, test)
        status = first_status(
            (restarts, RUNNING),
            (~proposed, state.status),
            (granted, Status.CONVERGED),
            (stuck, Status.PRECISION_LIMIT),
        )
        again = (status == RUNNING) & (state.status != RUNNING)
        again = again & (carry.work.steps < self.max_steps)
        if carry.stopped is not None:
            again = again & ~carry.stopped
        state = cond(again, lambda: same_types(algorithm.reconsider(state), state), lambda: state)
        counts = carry.counts + proposed * spent
        carry = carry._replace(state=state, counts=counts, going=again | carry.going)
        return Run(carry, status, xp.where(proposed, value, run.refused))

    def reviewed(self, run: Run, carry: Carry) -> Run:
        """On the host, the run after a pass that gave this carry."""
        if carry.going or not self.algorithm.proposes:
            return run._replace(carry=carry)
        return self.examined(run, carry)

    def compiled(self, run: Run, pause: Array | None = None) -> Run:
        """The compiled driver: the run at its end, or once it has made `pause` steps."""
        if pause is None:
            going = lambda carry: carry.going
            passes = functools.partial(while_going, self.advance)
        else:
            going = lambda carry: carry.going & (carry.work.steps < pause)
            passes = functools.partial(while_loop, going, self.advance)
        if not self.algorithm.proposes:
            return run._replace(carry=passes(run.carry))
        examined = lambda last: self.examined(last, passes(last.carry))
        return while_loop(lambda last: going(last.carry), examined, run)

    def finish(self, run: Run, valid: Array) -> Outcome:
        end = run.carry
        status = run.status if self.algorithm.proposes else end.state.status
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
            carried=solution.carried | ({} if end.path is None else end.path._asdict()),
        )
        history = end.history
        if history is not None:  # The last row takes in the certificate's work.
            history = history | {"stats": overwritten(history["stats"], end.work.steps, end.counts)}
        return Outcome(solution, end.work, history)
