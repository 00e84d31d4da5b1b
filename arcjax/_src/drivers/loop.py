"""The one loop of every solve: counts, the step limit, history, progress and the certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.backend.control import cond, in_any_lane, same_types, select, while_loop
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


class _Carry(NamedTuple):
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
        return jnp.full((rows, *jnp.shape(entry)), jnp.nan, report.x.dtype)

    entries = report._asdict() | dict.fromkeys(Judged._fields, 0)
    if rows * report.x.size * report.x.dtype.itemsize > HISTORY_BYTES:
        del entries["x"]
    return jax.tree.map(column, entries) | {
        "accepted": jnp.arange(rows) == 0,
        "phase": jnp.zeros(rows, jnp.int32),
        "stats": jnp.zeros((rows, len(Work._fields)), jnp.int32),
    }


def _record(history: Rows, counts: Array, report: Report, judged: Judged, stepped: Array) -> Rows:
    """A pass that only takes up a start, or a new target, keeps the row's last judged step."""
    row = Work(*counts).steps
    earlier = Judged(*(history[name][row] for name in Judged._fields))
    entries = report._asdict() | select(stepped, judged, earlier)._asdict() | {"stats": counts}
    return {
        name: column.at[row].set(jnp.asarray(entries[name], column.dtype))
        for name, column in history.items()
    }


def _if_wanted(wanted: Array, test: Callable[[], tuple[Array, Array]]) -> tuple[Array, Array]:
    granted, counts = cond(in_any_lane(wanted), test, lambda: (jnp.array(False), Work().stacked()))
    return granted, wanted * counts


def iterate(
    problem: Problem,
    algorithm: Algorithm,
    x: Array,
    carried: dict[str, Array] | None,
    max_steps: Array,
    valid: Array,
    rows: int = 0,
    observe: Observer | None = None,
    stop: Callable[..., Array] | None = None,
) -> Outcome:
    """Step until the solve ends. The first pass evaluates x, and is no step."""

    def advance(carry: _Carry) -> _Carry:
        history, path, first = carry.history, carry.path, carry.work.evaluations == 0
        state, judged, spent = algorithm.step(
            carry.state, max_steps - carry.work.steps, None if path is None else path.extent
        )
        counts = carry.counts + spent.stacked()
        work, report, stopped = Work(*counts), algorithm.report(state), carry.stopped
        going = (state.status == RUNNING) & (work.steps < max_steps)
        if path is not None:
            path = path.through(report.x, report.fun, first)
        if history is not None:
            history = _record(history, counts, report, judged, spent.stepped)
        shown = {"step": work.steps, "x": report.x}
        shown |= {name: jnp.asarray(getattr(report, name), x.dtype) for name in _SHOWN}
        shown |= {"accepted": judged.accepted}
        if stop is not None:
            stopped |= stop(*shown.values()) & (spent.stepped | first)
            going &= ~stopped
        if observe is not None:
            passed = {
                "active": carry.going,
                "first": first,
                "stepped": spent.stepped,
                "last": ~going,
            }
            point = shown.pop("x")
            stopped |= observe(shown | passed | {"limit": max_steps}, point)
            going &= ~stopped
        return _Carry(state, counts, going, stopped, history, path)

    def examine(last: tuple[_Carry, Array, Array]) -> tuple[_Carry, Array, Array]:
        """Descend to a proposal. Go on from a refused one, unless the last refusal was as low."""
        carry, refused = while_going(advance, last[0]), last[2]
        state, value = carry.state, algorithm.report(carry.state).fun
        path = carry.path
        assert path is not None
        restarts = algorithm.restarts(state)
        proposed = (state.status == PROPOSED) & ~jnp.asarray(restarts)
        precision, fall = problem.precision, refused - value
        stuck = (fall <= precision.noise(value)) | precision.about_to_underflow(fall)
        candidate = algorithm.candidate(state)

        def test() -> tuple[Array, Array]:
            granted, work = certify(problem, algorithm.goal, candidate, path, stuck)
            return granted, work.stacked()

        granted, spent = _if_wanted(proposed, test) if problem.cost.matters else test()
        status = first_status(
            (restarts, RUNNING),
            (~proposed, state.status),
            (granted, Status.CONVERGED),
            (stuck, Status.PRECISION_LIMIT),
        )
        again = (status == RUNNING) & (state.status != RUNNING)
        going = again & (carry.work.steps < max_steps)
        if carry.stopped is not None:
            going &= ~carry.stopped
        state = cond(going, lambda: same_types(algorithm.reconsider(state), state), lambda: state)
        return (
            carry._replace(state=state, counts=carry.counts + spent, going=going),
            status,
            jnp.where(proposed, value, refused),
        )

    state, none = algorithm.init(x, carried), jnp.int32(0)
    start = _Carry(
        state,
        Work().stacked(),
        valid,
        None if observe is None and stop is None else False,
        _blank_history(algorithm.report(state), rows) if rows else None,
        Path.starting(x, carried) if algorithm.proposes else None,
    )
    if algorithm.proposes:
        never = jnp.full((), jnp.nan, x.dtype)
        end, status, _ = while_loop(lambda last: last[0].going, examine, (start, none, never))
    else:
        end = while_going(advance, start)
        status = end.state.status

    solution = algorithm.finish(end.state)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (status != RUNNING, status),
        (False if end.stopped is None else end.stopped, Status.STOPPED),
        (True, Status.MAX_STEPS),
    )
    solution = solution._replace(
        status=status,
        fun=jnp.where(valid, solution.fun, jnp.nan),
        optimality=jnp.where(valid, solution.optimality, jnp.nan),
        carried=solution.carried | ({} if end.path is None else end.path._asdict()),
    )
    history = end.history
    if history is not None:  # The last row takes in the certificate's work.
        history = history | {"stats": history["stats"].at[end.work.steps].set(end.counts)}
    return Outcome(solution, end.work, history)
