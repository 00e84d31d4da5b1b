"""Walks along a ray from the point, which evaluate f at growing distances and stay feasible."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.face import Face, Gaps, constraint_rounding, inequalities
from arcjax._src.certificate.newton import Newton, Tools
from arcjax._src.certificate.site import CLEAR, MOVED, Site
from arcjax._src.certificate.trials import Noise, Sample, origin_of, sample_at, slopes
from arcjax._src.linalg import Operator, dot, finite_or_zero, quotient
from arcjax._src.linalg.precision import VANISHING
from arcjax._src.sets.domains import Bounds

# A walk ends once it has moved some variable by this many times its size.
FARTHEST = 1000
# The ratio of each length to the last. Beyond the variables' sizes, it is squared.
RATIO = 4
# The most corrections that bring a trial point back to the constraints.
MOST_CORRECTIONS = 6
# Where f cannot show a fall, the slopes must show this share of what the model promises.
KEPT_PROMISE = 0.6


class Ray(NamedTuple):
    direction: Array
    first: Array  # the first multiple of it to try, or 0 for none
    jumps: Array  # whether that is the only one
    closes: Array  # whether the gaps to active bounds and inequalities close on the way
    brief: Array  # whether the walk ends where the slope turns, though f cannot show a rise yet
    bends: Array  # whether Newton's steps across the ray may follow a curved valley
    beside: Array  # another flat direction, along which such a step would be far too long
    fine: Array | bool = False  # whether its lengths only double, so as to pass no narrow peak
    tolerated: Array | float = 0.0  # a fall counts only if its mean slope is steeper than this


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
    heard: Array  # and those that had one at any point
    evaluations: Array


class _Trial(NamedTuple):
    sample: Sample
    feasible: Array  # as the site is
    evaluations: Array


def walk(site: Site, found: Newton, gaps: Gaps, noise: Noise, tools: Tools, ray: Ray) -> Walk:
    """Evaluate f at growing multiples of a direction, until it rises or the way is blocked.

    So a lower point is one that descent could reach, and never lies in another valley.
    """
    eps = site.problem.precision
    face = found.face
    start = origin_of(site, face)
    promised = 2 * found.gain + gaps.gain  # by the slope, over all of Newton's step
    own = 0.0 if site.problem.domain is None else site.problem.domain.noise(site.x, face.gradient)
    slope_noise = quotient(noise.slope, linalg.norm(site.scale * found.step))

    longest = xp.where(ray.closes, xp.inf, _room(site, ray.direction))

    def advance(last: Walk) -> Walk:
        length = xp.minimum(last.length, longest)
        share = ray.closes * xp.minimum(length, 1)
        wanted = site.x + length * ray.direction + share * gaps.step

        def trial_near(x: Array) -> _Trial:
            if tools.restore is None:
                return _Trial(sample_at(site, face, site.project(x)), xp.array(True), xp.int32(1))
            return _feasible_near(site, face, tools.restore, x, share * gaps.values)

        sample, feasible, evaluations = _lowest_near(site, face, trial_near, tools, wanted, ray)
        reach = site.reach(wanted - site.x)
        # Along a flat direction the model's terms cancel, but a jump to 0 leaves none of them.
        moved = ~ray.jumps * site.scale * (sample.x - site.x)
        # The terms of f, and so its noise, may grow with the variables.
        blur = (noise.value + own + eps.rounding * xp.abs(site.value)) * xp.maximum(reach, 1)
        blur = blur + eps.rounding * dot(moved, moved)
        usable = feasible & xp.isfinite(sample.merit + xp.sum(0 * sample.gradient))
        before, after = slopes(last.last, sample)
        least_fall = blur + site.negligible + ray.tolerated * linalg.norm(sample.x - site.x)
        # Where f and x head for 0 together, there is always a lower point, and x counts as 0.
        distinct = usable & (ray.jumps | (reach > VANISHING))
        lower = distinct & (sample.merit < xp.minimum(last.lowest.merit, -least_fall))
        higher = usable & (sample.merit > last.lowest.merit + blur + site.negligible)

        level = last.level + (before + after) / 2
        # A short step counts only if the slope is far above its noise, and is no rounded constant.
        sound = (length >= 1) | (promised > CLEAR * noise.slope) & (after != before)
        expected = xp.minimum(length, 1) * (promised - found.gain * xp.minimum(length, 1))
        as_promised = sound & (promised > noise.slope) & (level < -KEPT_PROMISE * expected)
        as_promised = as_promised & ray.closes & (length <= 1)
        # Beside a line of minimizers H is indefinite too, but no more than Newton's gain is left.
        steepens = found.indefinite & ray.bends & (after < before) & (reach > eps.coarse)
        steepens = steepens & (level < -CLEAR * found.gain - slope_noise * linalg.norm(moved))
        steepens = steepens & (level < -eps.accuracy * site.negligible)
        descends = distinct & (as_promised | steepens) & (sample.merit <= blur)
        descends = descends & (level < xp.minimum(last.level, -site.rounding))

        # Where a bound or the constraints have bent the ray, a rise says nothing about the ray.
        straight = usable & (site.reach(sample.x - wanted) <= MOVED * reach)
        turned = ray.brief & ~(after < 0)
        ends = ~usable | higher | turned | xp.all(sample.x == last.last.x) & (reach > eps.half)
        return Walk(
            ~ends & (reach < FARTHEST) & (reach > 0) & ~ray.jumps,
            length * xp.where(ray.fine, 2, xp.where(reach > 1, RATIO**2, RATIO)),
            sample,
            level,
            select(lower, sample, last.lowest),
            xp.where(descends, sample.x, last.downhill),
            last.descends | descends,
            xp.where(higher & straight, reach, xp.inf),
            ~ends & straight & (reach >= FARTHEST),
            xp.where(last.evaluations == 0, sample.gradient != 0, last.responds),
            last.heard | usable & (sample.gradient != 0),
            last.evaluations + evaluations,
        )

    no = xp.array(False)
    zero = xp.zeros_like(site.value)
    silent = xp.zeros(site.x.size, bool)
    first = Walk(
        ray.first > 0,
        ray.first,
        start,
        zero,
        start,
        site.x,
        no,
        zero + xp.inf,
        no,
        silent,
        silent,
        xp.int32(0),
    )
    return while_loop(lambda last: last.going, advance, first)


def _room(site: Site, direction: Array) -> Array:
    """The multiple of the direction that reaches a bound which is not at hand already."""
    box = site.problem.domain
    if not isinstance(box, Bounds):
        return xp.full_like(site.value, xp.inf)
    gaps = xp.where(direction > 0, box.upper - site.x, site.x - box.lower)
    ahead = (direction != 0) & (gaps > site.problem.precision.coarse * site.sizes)
    return xp.min(xp.where(ahead, gaps / xp.abs(direction), xp.inf))


def _lowest_near(
    site: Site, face: Face, trial_near: Callable[[Array], _Trial], tools: Tools, x: Array, ray: Ray
) -> _Trial:
    """At x, or across the ray from it."""
    correct = tools.correct
    if correct is None:
        return trial_near(x)
    flat = xp.stack([ray.direction, ray.beside]) / site.sizes

    def across(vector: Array) -> Array:
        """H⁻¹ would magnify any part along a flat direction. These two are orthogonal."""
        return vector - dot(flat.T, quotient(dot(flat, vector), dot(flat, flat)))

    def advance(carry: tuple[Array, Array, Array, _Trial]) -> tuple[Array, Array, Array, _Trial]:
        _, count, x, best = carry
        trial = trial_near(x)
        sample = trial.sample
        slope = across(sample.gradient * site.sizes) / site.sizes
        step = across(finite_or_zero(correct(slope)) / site.sizes) * site.sizes
        kept = (count == 0) | trial.feasible & (sample.merit < best.sample.merit)
        # They go on while the last one promises to remove most of the rise.
        promising = (sample.merit > site.negligible) & (-dot(sample.gradient, step) > sample.merit)
        going = ray.bends & kept & trial.feasible & promising & (count < MOST_CORRECTIONS)
        evaluations = best.evaluations + trial.evaluations
        best = select(kept, trial, best)._replace(evaluations=evaluations)
        return going, count + 1, sample.x + step, best

    start = (
        xp.array(True),
        xp.int32(0),
        x,
        _Trial(origin_of(site, face), xp.array(True), xp.int32(0)),
    )
    return while_loop(lambda carry: carry[0], advance, start)[-1]


def _feasible_near(site: Site, face: Face, restore: Operator, x: Array, closing: Array) -> _Trial:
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
    # Where the constraints leave no way to move, the corrections lead back to the site.
    undone = site.reach(sample.x - site.x) < MOVED * site.reach(x - site.x)
    return _Trial(sample, ~is_off(sample) & ~xp.any(crossed) & ~undone, count)
