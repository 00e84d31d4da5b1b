"""What the loop does once its passes have paused: ask the certificate, and act on the answer."""

from typing import Any, NamedTuple

from jax import Array

from arcjax._src.backend.control import cond, in_any_lane, same_types, select
from arcjax._src.backend.namespace import running, xp
from arcjax._src.certificate import tolerance
from arcjax._src.certificate.levelling import Drift, runs_off
from arcjax._src.certificate.path import Path
from arcjax._src.certificate.verdict import Verdict, certify
from arcjax._src.core.algorithm import Algorithm, first_status
from arcjax._src.core.checks import Check
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import PROPOSED, RUNNING, Status
from arcjax._src.core.work import Work

# A solve is given up after the certificate has found this many points in a row that only the slopes
# show to be lower.
MOST_UNSEEN = 30


class Examined(NamedTuple):
    """What the certificate's answers so far have left."""

    status: Array
    refused: Array  # f at the last point that it refused
    violation: Array  # there
    unseen: Array  # its refusals since f was last seen to fall
    refusals: Array
    check: Array  # the one that refused last
    suspects: Array  # the variables that this blamed

    @staticmethod
    def none(x: Array) -> "Examined":
        zero = xp.int32(0)
        unknown = xp.full((), xp.nan, x.dtype)
        nobody = xp.zeros(x.size, bool)
        return Examined(xp.int32(RUNNING), unknown, unknown, zero, zero, zero, nobody)


def examine(
    problem: Problem,
    algorithm: Algorithm,
    last: Examined,
    state: Any,
    path: Path,
    drift: Drift | None,
    work: Work,
) -> tuple[Examined, Verdict]:
    """The status is `RUNNING` if the solve is to go on.

    It goes on from any lower point that the certificate has found. Without one it goes on from the
    refused point, unless the last refused one was as low, and about as feasible.
    """
    report = algorithm.report(state)
    restarts = xp.asarray(algorithm.restarts(state))
    asked = (state.status == PROPOSED) & ~restarts
    if algorithm.may_meet_tol_at_saddle:
        asked = asked | (state.status == Status.CONVERGED)
    verdict = _verdict(problem, algorithm, state, path, work, asked)
    if drift is not None:
        suspects, count = runs_off(problem, path, drift, report.x, report.fun)
        drifted = verdict._replace(check=xp.int32(Check.RUN_OFF), suspects=suspects)
        verdict = select(xp.any(suspects) & (state.status == RUNNING), drifted, verdict)
        verdict = verdict._replace(counts=verdict.counts + Work(0, count, count).stacked())
    # A method gives up once x is about to overflow, though f may only have fallen toward 0.
    bounded = (state.status == Status.UNBOUNDED) & (xp.abs(report.fun) < path.height)
    far = xp.abs(report.x) > problem.precision.half * xp.max(xp.abs(report.x))
    verdict = select(
        bounded, verdict._replace(check=xp.int32(Check.RUN_OFF), suspects=far), verdict
    )

    precision = problem.precision
    fall = last.refused - report.fun
    stuck = (fall <= precision.noise(report.fun)) | precision.about_to_underflow(fall)
    violation = last.violation
    if problem.constrained:
        nearer = (verdict.check == Check.FEASIBILITY) & (report.violation < last.violation / 2)
        stuck = stuck & ~nearer
        violation = xp.where(asked, report.violation, last.violation)
    unseen = xp.where(asked, stuck * (last.unseen + 1), last.unseen)
    status = first_status(
        (verdict.check >= Check.RUN_OFF, Status.NO_MINIMIZER),
        (restarts, RUNNING),
        (~asked, state.status),
        (verdict.check == Check.NONE, Status.CONVERGED),
        (unseen > verdict.refuted * MOST_UNSEEN, Status.PRECISION_LIMIT),
    )
    refused = xp.where(asked, report.fun, last.refused)
    refusals = last.refusals + asked
    following = Examined(
        status, refused, violation, unseen, refusals, verdict.check, verdict.suspects
    )
    return same_types(following, last), verdict


def _verdict(
    problem: Problem, algorithm: Algorithm, state: Any, path: Path, work: Work, asked: Array
) -> Verdict:
    goal = algorithm.goal
    none = Verdict.none(algorithm.report(state).x)
    spent = work.products

    def answered() -> Verdict:
        candidate = algorithm.candidate(state)
        if goal.tol is None:
            return same_types(certify(problem, goal, candidate, path, spent, asked), none)
        met = (state.status == Status.CONVERGED) if algorithm.may_meet_tol_at_saddle else None
        return same_types(tolerance.certify(problem, goal, candidate, path, spent, met), none)

    # For a cheap function, a branch would cost a compiled solve more than it saves.
    always = running.host is None and not problem.cost.matters
    verdict = answered() if always else cond(in_any_lane(asked), answered, lambda: none)
    return select(asked, verdict, none)
