"""Evaluations near the point: a test of the model, a measure of the noise, and walks along rays.

With constraints, f is judged by the Lagrangian, which corrects it for what is left of a violation.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import fori_loop, select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.face import Face, Gaps, Reduced, constraint_rounding, inequalities
from arcjax._src.certificate.newton import Newton
from arcjax._src.certificate.site import Site
from arcjax._src.linalg import Operator, dot, finite_or_zero, quotient
from arcjax._src.sets.domains import Projected

# The model is tested this many times as far out as Newton's step or x's rounding reaches, and must
# predict the change in the gradient to within this share.
PROBE_DISTANCE = 30
MISMATCH = 0.25
# The points from which the noise is measured, and the multiple of the largest sample that a change
# in f must pass to be believed.
NOISE_SAMPLES = 4
NOISE_MARGIN = 4
# The last of those points is at this share of Newton's step, where it sees any jump in f.
NOISE_STEP = 1 / 256
# A walk ends once it has moved some variable by this many times its size.
FARTHEST = 1000
# The most corrections that bring a trial point back to the constraints.
MOST_CORRECTIONS = 6


class Sample(NamedTuple):
    x: Array
    merit: Array  # f, less its value at the site
    gradient: Array  # of the Lagrangian
    values: Array  # c
    closed: Array  # the part of `merit` that comes from moving to the active inequalities


def origin_of(site: Site, face: Face) -> Sample:
    zero = xp.zeros_like(site.value)
    return Sample(site.x, zero, face.gradient, site.local.at.values, zero)


def sample_at(site: Site, face: Face, x: Array, closing: Array | float = 0.0) -> Sample:
    """`closing` is the change in c that the way to x is meant to make."""
    at = site.local.evaluate(face.multipliers, x)
    change = at.values - site.local.at.values
    closed = xp.sum(face.multipliers * closing)
    if (outer := site.problem.outer) is not None:
        merit = at.value + outer(at.values) - site.value
    else:
        merit = at.value - site.value - dot(face.multipliers, change) + closed
    return Sample(x, merit, at.lagrangian, at.values, closed)


def _slopes(first: Sample, second: Sample) -> tuple[Array, Array]:
    """The changes in f from one to the other that the gradient at each predicts."""
    chord = second.x - first.x
    closed = second.closed - first.closed
    return dot(first.gradient, chord) + closed, dot(second.gradient, chord) + closed


def model_holds(site: Site, matrices: Reduced, found: Newton) -> Array:
    """Whether H is definite, and still predicts the gradient far beyond Newton's step.

    A minimizer is then near that step, by Kantorovich's theorem. At an inflection, on a fading
    slope or amid noise, H fails this test.
    """
    eps = site.problem.precision
    face = found.face
    soft = matrices.along(found.soft)
    scaled = found.soft * matrices.scale
    curvature = dot(found.soft, matrices.hessian.push(found.soft))
    # The factor of a KKT matrix has a shift of its own.
    least = found.shift + (0 if site.local.jacobian is None else 10 * eps.half)
    curved = (curvature > least * dot(scaled, scaled)) | (linalg.largest(scaled) <= eps.coarse)
    curved = curved & ~xp.any(face.free & _is_flat(site))

    distance = PROBE_DISTANCE * xp.sqrt(found.gain + site.rounding + eps.accuracy * site.negligible)
    soft = xp.where(linalg.largest(scaled) > eps.coarse, quotient(soft, xp.sqrt(curvature)), 0)
    generic = face.free * linalg.generic_signs(site.x, 1) / site.scale
    there = site.project(site.x + distance * (soft + generic))
    change = site.local.evaluate(site.local.multipliers, there).lagrangian - site.local.at.lagrangian
    error = change - site.local.hessian.push(there - site.x)
    worst = xp.maximum(linalg.largest(face.free * error / site.scale), xp.abs(dot(error, soft)))
    return curved & ~found.indefinite & (worst <= MISMATCH * distance)


def _is_flat(site: Site) -> Array:
    """The variables over whose whole size the model's curvature makes no change that counts."""
    if site.local.jacobian is not None or isinstance(site.problem.domain, Projected):
        return xp.array(False)
    return site.local.diagonal * site.sizes <= xp.sqrt(site.negligible)


class Noise(NamedTuple):
    value: Array  # in f
    slope: Array  # in the slope along Newton's step


def noise_of(site: Site, found: Newton) -> Noise:
    """By how much f's changes over tiny steps fall outside what the gradients at both ends allow.

    For an f that is convex or concave between two points, even across a kink, that is 0.
    """
    eps = site.problem.precision
    face = found.face
    start = origin_of(site, face)
    bend = site.local.hessian.push(found.step)
    # Each variable moves by many of its roundings, and one that is near 0 by enough to matter.
    spacing = xp.sqrt(found.gain + site.negligible) / site.scale
    spacing = face.free * xp.clip(spacing, eps.accuracy * xp.abs(site.x), eps.accuracy * site.sizes)
    along = found.step * xp.minimum(NOISE_STEP, quotient(eps.coarse, site.reach(found.step)))

    def measure(number: Array, noise: Noise) -> Noise:
        last = number == NOISE_SAMPLES - 1
        step = xp.where(last, along, spacing * linalg.generic_signs(site.x, number))
        sample = sample_at(site, face, site.project(site.x + step))
        first, second = _slopes(start, sample)
        outside = sample.merit - xp.clip(
            sample.merit, xp.minimum(first, second), xp.maximum(first, second)
        )
        slope = dot(sample.gradient - start.gradient, found.step) - dot(bend, sample.x - site.x)
        return Noise(
            xp.maximum(noise.value, finite_or_zero(xp.abs(outside))),
            xp.maximum(noise.slope, finite_or_zero(xp.abs(slope))),
        )

    zero = xp.zeros_like(site.value)
    noise = fori_loop(xp.int32(0), xp.int32(NOISE_SAMPLES), measure, Noise(zero, zero))
    return Noise(NOISE_MARGIN * noise.value, NOISE_MARGIN * noise.slope)


class Ray(NamedTuple):
    direction: Array
    first: Array  # the first multiple of it to try, or 0 for none
    ratio: Array  # of each multiple to the last
    closes: Array  # whether the gaps to active bounds and inequalities close on the way
    brief: Array  # whether the walk ends where the slope turns, though f cannot show a rise yet


class Walk(NamedTuple):
    going: Array
    length: Array  # the next multiple of the direction
    last: Sample
    level: Array  # f there by the trapezoid rule, which no constant in f can blur
    lowest: Sample  # where f is visibly lower, or the site
    downhill: Array  # the last point that only the slopes show to be lower
    descends: Array  # whether there is one
    rise: Array  # the reach at which f was visibly higher, or infinity
    open: Array  # it went as far as any walk does
    responds: Array  # the variables that had a slope at the first point
    evaluations: Array


def walk(
    site: Site, found: Newton, gaps: Gaps, noise: Noise, restore: Operator | None, ray: Ray
) -> Walk:
    """Evaluate f at growing multiples of a direction, until it rises or the way is blocked.

    So a lower point is one that descent could reach, and never lies in another valley.
    """
    eps = site.problem.precision
    face = found.face
    start = origin_of(site, face)
    promised = 2 * found.gain + gaps.gain  # by the slope, over all of Newton's step
    own = 0.0 if site.problem.domain is None else site.problem.domain.noise(site.x, face.gradient)

    def advance(last: Walk) -> Walk:
        length = last.length
        share = ray.closes * xp.minimum(length, 1)
        wanted = site.x + length * ray.direction + share * gaps.step
        sample, feasible, evaluations = _feasible_near(site, face, restore, wanted, share * gaps.values)
        reach = site.reach(wanted - site.x)
        moved = site.scale * (sample.x - site.x)
        blur = noise.value + own + eps.rounding * (xp.abs(site.value) + dot(moved, moved))
        usable = feasible & xp.isfinite(sample.merit + xp.sum(0 * sample.gradient))
        lower = usable & (sample.merit < xp.minimum(last.lowest.merit, -blur - site.negligible))
        higher = usable & (sample.merit > last.lowest.merit + blur + site.negligible)

        before, after = _slopes(last.last, sample)
        level = last.level + (before + after) / 2
        # A short step counts only if the slope is far above its noise, and is no rounded constant.
        sound = xp.where(length < 1, (promised > 25 * noise.slope) & (after != before), True)
        expected = xp.minimum(length, 1) * (promised - found.gain * xp.minimum(length, 1))
        descends = usable & sound & (promised > noise.slope) & (sample.merit <= blur)
        descends = descends & (level < -0.6 * expected) & (level < last.level)
        descends = descends & ray.closes & (level < -site.rounding) & (length <= 1)

        # Where a bound or the constraints have bent the ray, a rise says nothing about the ray.
        straight = usable & (site.reach(sample.x - wanted) <= reach / 100)
        turned = ray.brief & ~(after < 0)
        ends = ~usable | higher | turned | xp.all(sample.x == last.last.x) & (reach > eps.half)
        return Walk(
            ~ends & (reach < FARTHEST) & (reach * ray.ratio > 0),
            length * ray.ratio,
            sample,
            level,
            select(lower, sample, last.lowest),
            xp.where(descends, sample.x, last.downhill),
            last.descends | descends,
            xp.where(higher & straight, reach, xp.inf),
            ~ends & straight & (reach >= FARTHEST),
            xp.where(last.evaluations == 0, sample.gradient != 0, last.responds),
            last.evaluations + evaluations,
        )

    no = xp.array(False)
    zero = xp.zeros_like(site.value)
    silent = xp.zeros(site.x.size, bool)
    first = Walk(
        ray.first > 0, ray.first, start, zero, start, site.x, no, zero + xp.inf, no, silent, xp.int32(0)
    )
    return while_loop(lambda last: last.going, advance, first)


def _feasible_near(
    site: Site, face: Face, restore: Operator | None, x: Array, closing: Array
) -> tuple[Sample, Array, Array]:
    """A sample near x, whether it is as feasible as the site, and the evaluations that it took."""
    if restore is None or site.problem.outer is not None:
        return sample_at(site, face, site.project(x)), xp.array(True), xp.int32(1)
    values = site.local.at.values

    def residuals(sample: Sample) -> Array:
        return xp.where(face.active, sample.values - values - closing, 0)

    def allowed(sample: Sample) -> Array:
        return constraint_rounding(site, xp.maximum(xp.abs(sample.x), xp.abs(sample.x - site.x)))

    def is_off(sample: Sample) -> Array:
        return xp.any(xp.abs(residuals(sample)) > allowed(sample))

    def correct(carry: tuple[Array, Array, Sample]) -> tuple[Array, Array, Sample]:
        count, x, _ = carry
        sample = sample_at(site, face, site.project(x), closing)
        return count + 1, sample.x + restore(residuals(sample)), sample

    going = lambda carry: (carry[0] == 0) | (carry[0] <= MOST_CORRECTIONS) & is_off(carry[2])
    count, _, sample = while_loop(going, correct, (xp.int32(0), x, origin_of(site, face)))
    crossed = inequalities(site) & (sample.values < xp.minimum(values, 0) - allowed(sample))
    return sample, ~is_off(sample) & ~xp.any(crossed), count
