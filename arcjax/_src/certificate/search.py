"""The attempt to refute a point at which the quadratic model alone settles nothing."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import fori_loop, rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import rays, trials, walks
from arcjax._src.certificate.face import Gaps, Reduced
from arcjax._src.certificate.newton import Newton, Tools
from arcjax._src.certificate.rays import FIRST_RETREAT, Kind
from arcjax._src.certificate.site import DOMINANT, Site
from arcjax._src.certificate.trials import Noise
from arcjax._src.certificate.walks import Ray, Walk
from arcjax._src.linalg import dot

# A ray's number is twice its `Kind`, and one more if it leads backward.
DOWNHILL = 2 * Kind.NEWTON
WAY_BACK = 2 * Kind.TRAVELLED + 1
# The Hessian products of a search: for the noise, for five first lengths, and for `_adrift`
SEARCH_PRODUCTS = 7
# A plateau has a side if f rises by a walk's first point beyond the variables' sizes.
SIDE = walks.RATIO**2


class Findings(NamedTuple):
    noise: Noise
    point: Array  # one that is visibly lower, or else one that the slopes show to be
    lower: Array
    descends: Array
    by_newton: Array  # whether that was found along Newton's step
    running: Array  # the variables that run off
    idle: Array  # those that have no effect here, and some elsewhere
    evaluations: Array

    @staticmethod
    def none(site: Site) -> "Findings":
        zero = xp.zeros_like(site.value)
        no = xp.array(False)
        nobody = xp.zeros(site.x.size, bool)
        return Findings(Noise(zero, zero), site.x, no, no, no, nobody, nobody, xp.int32(0))


def _adrift(site: Site, found: Newton) -> tuple[Array, Array]:
    """The variables that have run far along a curved valley, and the evaluations that this took.

    No straight walk can follow them. Each has grown, matters if it is moved alone, and yet is not
    determined. Unlike on a line of minimizers, their terms cancel or their effect has faded.
    """
    local = site.local
    origin = site.path.origin
    effects = (local.diagonal * site.x) ** 2
    grown = (xp.abs(site.x) > DOMINANT * xp.abs(origin)) & (effects > DOMINANT * site.negligible)
    shares = xp.abs(found.soft) / site.sizes
    curvature = dot(found.soft, local.hessian.push(found.soft)) / xp.max(shares) ** 2
    undetermined = curvature <= site.problem.precision.half * xp.sum(
        effects * site.moved_by(found.soft)
    )
    adrift = grown & site.moved_by(found.soft) & undetermined
    cancels = site.problem.precision.half * xp.sum(effects) > site.height

    def has_faded(start: Array) -> Array:
        first = local.evaluate(local.multipliers, start).gradient
        return xp.abs(dot(first, adrift * (site.x - start))) > DOMINANT * site.height

    asks = xp.any(adrift) & ~cancels
    return adrift & rarely(asks, has_faded, origin, cancels), asks


class _Progress(NamedTuple):
    findings: Findings
    open: Array  # of the last walk
    rise: Array


def search(
    site: Site, matrices: Reduced, found: Newton, gaps: Gaps, holds: Array, tools: Tools
) -> Findings:
    eps = site.problem.precision
    noise = trials.noise_of(site, found)
    idle = rays.idle_variables(site, found)
    directions = rays.directions(site, matrices, found, noise, tools, idle)
    long = site.is_long(directions.vectors[Kind.NEWTON])
    noisy = site.problem.flattens & (noise.value > DOMINANT * eps.rounding * site.height)

    def ray_of(number: Array, last: _Progress) -> Ray:
        kind = number // 2
        backward = number % 2 == 1
        direction = xp.where(backward, -directions.vectors[kind], directions.vectors[kind])
        first = xp.where(number == DOWNHILL + 1, 1, directions.first[kind])
        first = xp.where(number == WAY_BACK, FIRST_RETREAT, first)
        # For the first kinds, the way back matters only in showing that a plateau has one side.
        wanted = ~backward | last.open | (kind >= Kind.GENERIC) | (number == WAY_BACK) & noisy
        is_generic = (kind == Kind.GENERIC) | (kind == Kind.SECOND)
        settled = last.findings.lower | xp.any(last.findings.running) & is_generic
        exists = xp.any(direction != 0) | (number == DOWNHILL) & (gaps.gain > 0)
        return Ray(
            direction,
            first=(wanted & exists & ~settled) * first,
            jumps=kind == Kind.ZERO,
            closes=number == DOWNHILL,
            brief=(number == DOWNHILL) & ~long,
            bends=is_generic,
            beside=(kind == Kind.SECOND) * directions.vectors[Kind.GENERIC],
            fine=kind == Kind.IDLE,
        )

    def explore(number: Array, last: _Progress) -> _Progress:
        ray = ray_of(number, last)
        walk = walks.walk(site, found, gaps, noise, tools, ray)
        findings = last.findings
        lost = (number // 2 == Kind.IDLE) & _lost(site, idle, walk)
        # A lower point far from a start that has no effect at all would be an arbitrary one.
        lower = (walk.lowest.merit < 0) & ~(xp.any(lost) & _is_untouched(site, idle))
        point = xp.where(walk.descends, walk.downhill, findings.point)
        one_sided = last.open & (walk.rise <= SIDE) | walk.open & (last.rise <= SIDE)
        one_sided = one_sided & (number % 2 == 1)
        fades = one_sided & (number // 2 != Kind.IDLE) & (long | site.problem.flattens)
        # Terms that cancel ever more heavily end the way forward in noise. Such a run-off shows
        # in that the last quarter of the way has gained nothing.
        level = (walk.rise > 2 * FIRST_RETREAT) & (walk.rise <= SIDE)
        fades = fades | (number == WAY_BACK) & noisy & level
        findings = Findings(
            noise,
            xp.where(lower, walk.lowest.x, point),
            findings.lower | lower,
            findings.descends | walk.descends,
            xp.where(lower | walk.descends, number <= DOWNHILL, findings.by_newton),
            findings.running | fades & site.moved_by(ray.direction),
            findings.idle | lost,
            findings.evaluations + walk.evaluations,
        )
        return _Progress(findings, walk.open, walk.rise)

    start = Findings.none(site)._replace(noise=noise, evaluations=xp.int32(trials.NOISE_SAMPLES))
    count = xp.int32(2 * len(Kind))
    findings = fori_loop(
        xp.int32(0), count, explore, _Progress(start, xp.array(False), site.value + xp.inf)
    ).findings
    if site.problem.constrained:
        return findings
    adrift, evaluations = _adrift(site, found)
    return findings._replace(
        running=findings.running | adrift & ~holds, evaluations=findings.evaluations + evaluations
    )


def _is_untouched(site: Site, idle: Array) -> Array:
    return xp.all(idle & (site.x == site.path.origin))


def _lost(site: Site, idle: Array, walk: Walk) -> Array:
    """The idle variables, if their plateau comes from underflow and is no line of minimizers.

    That takes a function such as exp. But a fit's parameter that has moved did have an effect.
    """
    problem = site.problem
    moved = xp.abs(site.x - site.path.origin) > problem.precision.coarse * site.sizes
    suspect = problem.flattens | (problem.squares & moved)
    exact = problem.squares & (site.value <= site.negligible)
    heard = idle & walk.heard
    # No walk need meet a peak, so a start at which nothing has any effect is suspect by itself.
    is_read = xp.any(heard) | (walk.rise < xp.inf) | _is_untouched(site, idle)
    silent = ~xp.any(idle & walk.responds) & is_read & ~xp.asarray(exact)
    return silent & suspect & xp.where(xp.any(heard), heard, idle)
