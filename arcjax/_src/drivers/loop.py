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
from arcjax._src.certificate.levelling import Drift, runs_off
from arcjax._src.certificate.path import Path
from arcjax._src.certificate.verdict import Verdict, certify
from arcjax._src.core.algorithm import Algorithm, Judged, Report, Solution, first_status
from arcjax._src.core.checks import Check
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work
from arcjax._src.drivers.starts import Found
from arcjax._src.drivers.stragglers import while_going

HISTORY_BYTES = 2**27
# A solve is given up after the certificate has found this many points in a row that only the slopes
# show to be lower.
MOST_UNSEEN = 30
# The certificate may take this share of the products that the solve has, and at least so many: of a
# costly function, and of a cheap one.
PRODUCTS_SHARE = 0.25
FEW_PRODUCTS = 20
MANY_PRODUCTS = 200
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
    status: Array  # as of the last proposal
    refused: Array  # f at the last point that the certificate refused
    unseen: Array  # its refusals since f was last seen to fall
    refusals: Array
    check: Array  # the one that refused last
    suspects: Array | None  # the variables that it blamed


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
            Drift.starting(self.problem, x) if algorithm.proposes else None,
        )
        none = xp.int32(0)
        nobody = xp.zeros(x.size, bool) if algorithm.proposes else None
        unknown = xp.full((), xp.nan, x.dtype)
        return as_arrays(Run(carry, xp.int32(RUNNING), unknown, none, none, none, nobody))

    def advance(self, carry: Carry) -> Carry:
        """One pass."""
        history = carry.history
        path = carry.path
        drift = carry.drift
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
        """With the certificate's answer to whatever the passes have paused for.

        The solve goes on from any lower point that the certificate has found. Without one it goes
        on from the refused point, unless the last refused one was as low.
        """
        algorithm = self.algorithm
        state = carry.state
        report = algorithm.report(state)
        restarts = algorithm.restarts(state)
        proposed = (state.status == PROPOSED) & ~xp.asarray(restarts)
        verdict = self._verdict(carry, proposed)
        precision = self.problem.precision
        fall = run.refused - report.fun
        stuck = (fall <= precision.noise(report.fun)) | precision.about_to_underflow(fall)
        unseen = xp.where(proposed, stuck * (run.unseen + 1), run.unseen)
        refusals = run.refusals + proposed
        status = first_status(
            (verdict.check >= Check.RUN_OFF, Status.NO_MINIMIZER),
            (restarts, RUNNING),
            (~proposed, state.status),
            (verdict.check == Check.NONE, Status.CONVERGED),
            (unseen > verdict.refuted * MOST_UNSEEN, Status.PRECISION_LIMIT),
        )
        # A method may propose again without a step, so refusals have a limit of their own.
        spare = xp.maximum(carry.work.steps, refusals - 1) < self.max_steps
        going = (status == RUNNING) & spare
        if carry.stopped is not None:
            going = going & ~carry.stopped

        def reconsidered() -> Any:
            x = xp.where(verdict.refuted, verdict.point, report.x)
            return same_types(algorithm.reconsider(state, x, verdict.refuted), state)

        carry = carry._replace(
            state=cond(going & (state.status != RUNNING), reconsidered, lambda: state),
            counts=carry.counts + verdict.counts,
            going=going,
            drift=carry.drift and carry.drift.renewed(),
        )
        refused = xp.where(proposed, report.fun, run.refused)
        following = Run(carry, status, refused, unseen, refusals, verdict.check, verdict.suspects)
        return same_types(following, run)

    def _verdict(self, carry: Carry, proposed: Array) -> Verdict:
        problem = self.problem
        path = carry.path
        drift = carry.drift
        assert path is not None
        report = self.algorithm.report(carry.state)
        none = Verdict.none(report.x)
        least = FEW_PRODUCTS if problem.cost.matters else MANY_PRODUCTS
        budget = xp.maximum(carry.work.products // int(1 / PRODUCTS_SHARE), least)

        def certified() -> Verdict:
            candidate = self.algorithm.candidate(carry.state)
            verdict = certify(problem, self.algorithm.goal, candidate, path, budget, proposed)
            return same_types(verdict, none)

        # For a cheap function, a branch would cost a compiled solve more than it saves.
        always = running.host is None and not problem.cost.matters
        verdict = certified() if always else cond(in_any_lane(proposed), certified, lambda: none)
        verdict = select(proposed, verdict, none)
        if drift is None:
            return verdict
        suspects, count = runs_off(problem, path, drift, report.x, report.fun)
        ends = xp.any(suspects) & (carry.state.status == RUNNING)
        verdict = select(ends, none._replace(check=xp.int32(Check.RUN_OFF), suspects=suspects), verdict)
        return verdict._replace(counts=verdict.counts + Work(0, count, count).stacked())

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
        )
        if end.path is not None:
            found = {"check": run.check, "suspects": run.suspects}
            solution = solution._replace(carried=solution.carried | end.path._asdict() | found)
        history = end.history
        if history is not None:  # The last row takes in the certificate's work.
            history = history | {"stats": overwritten(history["stats"], end.work.steps, end.counts)}
        return Outcome(solution, end.work, history)
