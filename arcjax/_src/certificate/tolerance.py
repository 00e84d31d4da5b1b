"""The two checks of a solve that has a `tol`. The threshold itself is the method's to test."""

from jax import Array

from arcjax._src.backend.control import cond, fori_loop, in_any_lane, same_types, select
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import face, newton, trials, walks
from arcjax._src.certificate.path import Path
from arcjax._src.certificate.rays import first_length
from arcjax._src.certificate.site import Site, site_of
from arcjax._src.certificate.verdict import Verdict
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.checks import Check
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import quotient


def certify(
    problem: Problem, goal: Goal, candidate: Candidate, path: Path, spent: Array, met: Array | None
) -> Verdict:
    """`met` says that the threshold is. It is `None` for a method that sees every saddle itself."""
    site = site_of(problem, candidate, path, stores=not candidate.matrix_free)
    # At a zero residual ‖Jᵀr‖/‖r‖ does not fall, so a least-squares solve may end without `tol`.
    check = xp.where(site.is_zero_residual, xp.int32(Check.NONE), xp.int32(Check.TOLERANCE))
    verdict = Verdict.none(site.x)._replace(check=check, counts=site.local.work.stacked())
    if met is None:
        return verdict
    at_saddle = _off_a_saddle(site, goal, spent, met)
    return select(met, at_saddle._replace(counts=at_saddle.counts + verdict.counts), verdict)


def _off_a_saddle(site: Site, goal: Goal, spent: Array, met: Array) -> Verdict:
    """A point is refused if f falls faster than `tol` allows along negative curvature."""
    assert goal.tol is not None
    problem = site.problem
    matrices = face.reduced(site)
    found = newton.newton(site, matrices, spent, met, with_step=False)
    doubtful = met & found.indefinite
    tolerated = goal.tol
    if problem.squares:
        residual = xp.sqrt(2 * site.value)
        tolerated = tolerated * residual / site.local.unit
        if goal.residual_tol is not None:
            doubtful = doubtful & (residual * site.local.unit > goal.residual_tol)
    check = xp.where(found.bounded, xp.int32(Check.NONE), xp.int32(Check.CONDITIONING))
    none = Verdict.none(site.x)._replace(check=check, counts=found.work)

    def both_ways(tools: newton.Tools) -> Verdict:
        noise = trials.noise_of(site, found)
        direction = matrices.along(tools.flatten(found.soft[None])[0])
        direction = quotient(direction, site.reach(direction))
        first = first_length(site, matrices, noise, direction)
        gaps = face.gaps(site, found.face)
        no = xp.array(False)

        def one_way(number: Array, last: Verdict) -> Verdict:
            signed = xp.where(number == 0, direction, -direction)
            length = first * ~last.refuted
            ray = walks.Ray(signed, length, no, no, no, no, 0 * signed, tolerated=tolerated)
            walk = walks.walk(site, found, gaps, noise, tools, ray)
            counts = last.counts + Work(0, walk.evaluations, walk.evaluations).stacked()
            moved = site.moved_by(direction)
            lower = Verdict(xp.int32(Check.CURVATURE), moved, ~no, walk.lowest.x, counts)
            return same_types(
                select(walk.lowest.merit < 0, lower, last._replace(counts=counts)), none
            )

        samples = Work(0, trials.NOISE_SAMPLES, trials.NOISE_SAMPLES)
        counts = none.counts + samples.plus(newton.cost_of_pushes(site, 2)).stacked()
        return fori_loop(xp.int32(0), xp.int32(2), one_way, none._replace(counts=counts))

    searched = lambda: newton.with_tools(site, matrices, found, both_ways)
    return select(doubtful, cond(in_any_lane(doubtful), searched, lambda: none), none)
