"""The attempt to refute a point at which the quadratic model alone settles nothing."""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import fori_loop, rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import trials
from arcjax._src.certificate.face import Gaps, Reduced
from arcjax._src.certificate.newton import Newton, Tools
from arcjax._src.certificate.site import Site
from arcjax._src.certificate.trials import Noise, Ray, Walk
from arcjax._src.linalg import dot, quotient

# Each direction is walked forward and then backward.
ZERO, NEWTON, TRAVELLED, GENERIC, IDLE = range(5)
DOWNHILL = 2 * NEWTON
WAY_BACK = 2 * TRAVELLED + 1
# The share of a variable's size by which that walk begins
FIRST_RETREAT = 0.25
# f is noisy once its noise is this many times its own rounding.
NOISY = 100
# The first share of Newton's step, and the ratios between lengths along it and along the others
FIRST_SHARE = 1 / 16
NEWTON_RATIO = 4
FLAT_RATIO = 16
# A direction moves a variable if that moves by this share of the most that any does.
MOVED = 0.01
# A variable has grown once it is this many times its start.
GROWTH = 100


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


def moved_by(site: Site, step: Array) -> Array:
    return xp.abs(step) > MOVED * site.reach(step) * site.sizes


def is_long(site: Site, step: Array) -> Array:
    """Whether the step changes some variable in its first quarter of digits."""
    return site.reach(step) > site.problem.precision.coarse


def _toward_zero(site: Site) -> Array:
    """Where f and some variables head for 0 together, every point has a lower one but 0 itself."""
    eps = site.problem.precision
    vanishing = (xp.abs(site.value) <= eps.eps * site.height) & (not site.problem.constrained)
    return xp.where(vanishing & (xp.abs(site.x) <= eps.coarse * site.sizes), -site.x, 0)


def _adrift(site: Site, found: Newton) -> tuple[Array, Array]:
    """The variables that have run far along a curved valley, and the evaluations that this took.

    No straight walk can follow them. Each has grown, matters if it is moved alone, and yet is not
    determined. Unlike on a line of minimizers, their terms cancel or their effect has faded.
    """
    local = site.local
    origin = site.path.origin
    effects = (local.diagonal * site.x) ** 2
    grown = (xp.abs(site.x) > GROWTH * xp.abs(origin)) & (effects > GROWTH * site.negligible)
    shares = xp.abs(found.soft) / site.sizes
    curvature = dot(found.soft, local.hessian.push(found.soft)) / xp.max(shares) ** 2
    undetermined = curvature <= site.problem.precision.half * xp.sum(effects * moved_by(site, found.soft))
    adrift = grown & moved_by(site, found.soft) & undetermined
    cancels = site.problem.precision.half * xp.sum(effects) > site.height

    def has_faded(travel: Array) -> Array:
        first = local.evaluate(local.multipliers, origin).gradient
        return xp.abs(dot(first, travel)) > GROWTH * site.height

    asks = xp.any(adrift) & ~cancels
    return adrift & rarely(asks, has_faded, adrift * (site.x - origin), cancels), asks


class _Progress(NamedTuple):
    findings: Findings
    open: Array  # of the last walk


def search(site: Site, matrices: Reduced, found: Newton, gaps: Gaps, holds: Array, tools: Tools) -> Findings:
    eps = site.problem.precision
    local = site.local
    noise = trials.noise_of(site, found)
    generic = site.sizes * linalg.generic_signs(site.x, 2)
    idle = found.face.free & (local.diagonal == 0) & (site.forces == 0)
    if local.absolute is not None:
        idle = idle & (local.absolute.pull(xp.ones_like(local.multipliers)) == 0)
    flat = tools.flatten(xp.stack([site.x - site.path.origin, generic]) * ~idle)
    newton = matrices.along(found.step)
    others = [matrices.along(flat[0]), matrices.along(flat[1]), generic * idle]
    directions = xp.stack([_toward_zero(site), newton, *(quotient(v, site.reach(v)) for v in others)])
    long = is_long(site, newton)
    visible = noise.value + site.negligible + eps.rounding * xp.abs(site.value)

    noisy = site.problem.flattens & (noise.value > NOISY * eps.rounding * site.height)

    def ray_of(number: Array, last: _Progress) -> Ray:
        kind = number // 2
        backward = number % 2 == 1
        direction = xp.where(backward, -1, 1).astype(site.x.dtype) * directions[kind]
        # A flat walk begins where the model's curvature would just show in f.
        curvature = xp.abs(dot(direction, matrices.hessian.push(direction)))
        first = xp.clip(xp.sqrt(quotient(8 * visible, curvature, 1)), eps.half, eps.coarse**0.5)
        first = xp.where(kind == IDLE, eps.coarse, first)
        share = FIRST_SHARE / xp.maximum(site.reach(newton), 1)
        first = xp.where(kind == NEWTON, xp.where(backward, 1, share), first)
        first = xp.where(kind == ZERO, 1, first)
        first = xp.where(number == WAY_BACK, FIRST_RETREAT, first)
        # The way back matters only in showing that a plateau has one side.
        wanted = ~backward | last.open | (kind >= GENERIC) | (number == WAY_BACK) & noisy
        wanted = wanted & ~last.findings.lower & ~(xp.any(last.findings.running) & (kind >= GENERIC))
        wanted = wanted & (xp.any(direction != 0) | (number == DOWNHILL) & (gaps.gain > 0))
        ratio = xp.where(kind == NEWTON, NEWTON_RATIO, FLAT_RATIO * (kind != ZERO)).astype(first.dtype)
        return Ray(direction, wanted * first, ratio, number == DOWNHILL, (number == DOWNHILL) & ~long)

    def explore(number: Array, last: _Progress) -> _Progress:
        ray = ray_of(number, last)
        walk = trials.walk(site, found, gaps, noise, tools.restore, ray)
        findings = last.findings
        lower = walk.lowest.merit < 0
        point = xp.where(walk.descends, walk.downhill, findings.point)
        one_sided = (number % 2 == 1) & last.open & (walk.rise <= FLAT_RATIO)
        fades = one_sided & (number // 2 != IDLE) & (long | site.problem.flattens)
        # Terms that cancel ever more heavily end the way forward in garbage. Such a run-off shows
        # in that the last quarter of the way has gained nothing.
        level = (walk.rise > 2 * FIRST_RETREAT) & (walk.rise <= FLAT_RATIO)
        fades = fades | (number == WAY_BACK) & noisy & level
        findings = Findings(
            noise,
            xp.where(lower, walk.lowest.x, point),
            findings.lower | lower,
            findings.descends | walk.descends,
            xp.where(lower | walk.descends, number <= DOWNHILL, findings.by_newton),
            findings.running | fades & moved_by(site, ray.direction),
            findings.idle | (number // 2 == IDLE) & _lost(site, idle, walk),
            findings.evaluations + walk.evaluations,
        )
        return _Progress(findings, walk.open)

    start = Findings.none(site)._replace(noise=noise, evaluations=xp.int32(trials.NOISE_SAMPLES))
    count = xp.int32(2 * len(directions))
    findings = fori_loop(xp.int32(0), count, explore, _Progress(start, xp.array(False))).findings
    if site.problem.constrained:
        return findings
    adrift, evaluations = _adrift(site, found)
    return findings._replace(
        running=findings.running | adrift & ~holds, evaluations=findings.evaluations + evaluations
    )


def _lost(site: Site, idle: Array, walk: Walk) -> Array:
    """The idle variables, if their plateau comes from underflow and is no line of minimizers.

    That takes a function such as exp. But a fit's parameter that has moved did have an effect.
    """
    problem = site.problem
    moved = xp.abs(site.x - site.path.origin) > problem.precision.coarse * site.sizes
    suspect = problem.flattens | (problem.squares & moved)
    exact = problem.squares & (site.value <= site.negligible)
    silent = ~xp.any(idle & walk.responds) & (walk.rise < xp.inf) & ~xp.asarray(exact)
    heard = idle & (walk.last.gradient != 0)
    return silent & suspect & xp.where(xp.any(heard), heard, idle)
