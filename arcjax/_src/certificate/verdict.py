"""A point is a solution if an attempt to improve it fails. docs/stopping.md has the checks."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import rarely, same_types
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import constraints, face, newton, trials
from arcjax._src.certificate.derivatives import in_unit, magnitude
from arcjax._src.certificate.newton import Newton
from arcjax._src.certificate.path import Path
from arcjax._src.certificate.search import SEARCH_PRODUCTS, Findings, search
from arcjax._src.certificate.site import DOMINANT, Site, site_of
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.checks import Check
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot


class Verdict(NamedTuple):
    check: Array  # the first that refuses the point, or `Check.NONE`
    suspects: Array  # the variables at fault
    refuted: Array  # whether a lower point was found
    point: Array  # that one, or else the candidate
    counts: Array

    @staticmethod
    def none(x: Array) -> "Verdict":
        return Verdict(xp.int32(0), xp.zeros(x.size, bool), xp.array(False), x, Work().stacked())


def certify(
    problem: Problem, goal: Goal, candidate: Candidate, path: Path, spent: Array, wanted: Array
) -> Verdict:
    """The solve has `spent` so many Hessian products. No search is made unless it is `wanted`."""
    site = site_of(problem, candidate, path)
    nobody = xp.zeros(site.x.size, bool)
    work = site.local.work
    early = [(Check.STATIONARITY, ~xp.isfinite(site.value + site.rounding), ~nobody)]
    if problem.outer is not None:
        assert candidate.gap is not None
        early.append((Check.STATIONARITY, ~constraints.has_small_gap(site, candidate.gap), ~nobody))
    elif problem.constrained:
        early.append((Check.FEASIBILITY, ~constraints.is_feasible(site, goal), nobody))
        early.append((Check.QUALIFICATION, ~constraints.is_qualified(site), nobody))
    passes = ~xp.any(xp.stack([fails for _, fails, _ in early]))

    matrices = face.reduced(site)
    found = newton.newton(site, matrices, spent, wanted & passes)
    gaps = face.gaps(site, found.face)
    small = _is_negligible(site, found, gaps)
    settled = small & ~site.is_long(found.step)
    # An f that cannot pass 0 needs no trial there, unless it may only have underflowed.
    is_least = settled & site.is_zero_residual & (problem.nonnegative and not problem.flattens)
    holds, probed = trials.model_holds(site, matrices, found, passes & ~is_least)
    doubtful = wanted & passes & ~(settled & holds) & ~is_least
    nothing = Findings.none(site)

    def searched(inputs: tuple[Array, Newton]) -> Findings:
        x, found = inputs
        here = site._replace(x=x)
        use = lambda tools: same_types(search(here, matrices, found, gaps, holds, tools), nothing)
        # A variable on which f is flat would pass for every flat direction, and is walked apart.
        others = found.face._replace(free=found.face.free & ~site.flat)
        return newton.with_tools(site, matrices, found._replace(face=others), use)

    # XLA folds the constant parts of f within a loop, as this is, and would not within a branch.
    seen = rarely(doubtful, searched, (site.x, found), nothing)
    # Where the model fails, even a small gain counts if f could show it but for a constant.
    noise = xp.maximum(seen.noise.value - problem.precision.rounding * xp.abs(site.value), 0)
    shows = ~holds & (found.gain > noise + problem.precision.coarse * site.negligible)
    # An interior method cannot gain less than its gaps are worth.
    shows = shows & (found.gain > site.rounding + gaps.gain)
    # For a variable that holds only rounding, even a step that is all rounding is long.
    moves = site.is_long(found.step) & (found.gain > problem.precision.accuracy * site.negligible)
    descends = seen.descends & (~small | moves | shows | ~seen.by_newton)
    explained = small | (found.gain + gaps.least <= seen.noise.value + site.negligible)
    lower = site.moved_by(seen.point - site.x)
    running = seen.running
    late = [
        (Check.STATIONARITY, seen.lower & seen.by_newton, lower),
        (Check.CURVATURE, seen.lower | descends & ~seen.by_newton, lower),
        (Check.RUN_OFF, xp.any(running) & explained, running),
        (Check.NO_EFFECT, xp.any(seen.idle) & explained, seen.idle),
        (Check.STATIONARITY, descends | ~explained, site.moved_by(found.step + gaps.step)),
        (Check.CONDITIONING, ~found.bounded, nobody),
        (Check.STATIONARITY, doubtful & ~holds & _has_no_slope_left(site), ~nobody),
    ]
    if problem.constrained:
        unbalanced = constraints.unbalanced(site, found.face)
        late.append((Check.MULTIPLIERS, xp.any(unbalanced), unbalanced))
        if problem.outer is None and not problem.linear_constraints:
            distorted = ~holds & ~constraints.is_complementary(site, found.face)
            late.append((Check.MULTIPLIERS, distorted, ~nobody))
    else:
        late.append((Check.STATIONARITY, _is_at_a_pole(site), ~nobody))
    if problem.resolution is not None:
        blur = problem.precision.eps * xp.sqrt(magnitude(site.local, site.x)) * site.local.unit
        late.append((Check.RESOLUTION, blur > problem.resolution, nobody))

    check = xp.int32(Check.NONE)
    suspects = nobody
    for name, fails, variables in reversed(early + late):
        check = xp.where(fails, xp.int32(name), check)
        suspects = xp.where(fails, variables, suspects)
    refuted = seen.lower | descends & ((check == Check.STATIONARITY) | (check == Check.CURVATURE))
    evaluations = probed + seen.evaluations
    products = newton.cost_of_pushes(site, trials.MODEL_PRODUCTS + doubtful * SEARCH_PRODUCTS)
    counts = work.plus(Work(0, evaluations, evaluations), products).stacked() + found.work
    return Verdict(check, suspects, refuted, xp.where(refuted, seen.point, site.x), counts)


def _is_at_a_pole(site: Site) -> Array:
    """Beside a pole, rounding x changes f by much of its whole fall, and would excuse any slope."""
    fallen = (site.value < -site.path.height) & site.is_long(site.x - site.path.origin)
    return fallen & (site.rounding > -site.problem.precision.coarse * site.value)


def _has_no_slope_left(site: Site) -> Array:
    """Whether the gradient's rounding, eps·|H||x|, could hide far more than all of f's fall.

    That happens beside a 0/0, where the valley is too narrow and too curved for any walk. At a
    kink, the same product is about the fall itself.
    """
    precision = site.problem.precision
    roots = site.local.diagonal
    hidden = dot(precision.eps * roots * xp.abs(site.x), roots * site.travel)
    # An f that has changed its sign has fallen by more than its size has changed.
    first = in_unit(site.path.height, site.local.unit)
    fall = xp.maximum(site.fall, first - site.value)
    # A solve may also drift along a line of minimizers, with no fall at all.
    has_fallen = fall > precision.rounding * xp.abs(site.value) + site.rounding
    return has_fallen & (hidden > DOMINANT * (fall + precision.noise(site.value)))


def _is_negligible(site: Site, found: Newton, gaps: face.Gaps) -> Array:
    """Whether the model promises nothing that counts."""
    if not site.problem.constrained:
        return found.gain + gaps.gain <= site.negligible
    # A step along constraints leaves in each variable the rounding of its largest value.
    eps = site.problem.precision
    height = xp.maximum(site.height, site.path.peak)
    rounded = eps.accuracy * xp.minimum(height, dot(site.forces, site.sizes))
    # A gap adds to f in the first order, so it is held to half of the digits that x has gained.
    travelled = eps.half * dot(site.forces, site.travel)
    closed = gaps.gain <= site.negligible + xp.maximum(rounded, travelled)
    vanished = (xp.abs(site.value) <= eps.accuracy * height) & ~site.is_long(found.step)
    return closed & (found.gain <= site.negligible + vanished * eps.eps * height)
