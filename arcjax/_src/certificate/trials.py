"""Evaluations near the point: a test of the quadratic model, and a measure of the noise.

With constraints, f is judged by the Lagrangian, which corrects it for what is left of a violation.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import fori_loop, rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.face import Face, Reduced
from arcjax._src.certificate.newton import Newton
from arcjax._src.certificate.site import CLEAR, Site
from arcjax._src.linalg import dot, finite_or_zero, quotient

# The model must predict the change in the gradient to within this share.
MISMATCH = 0.25
MODEL_PRODUCTS = 2  # that this test takes
# The points from which the noise is measured, and the multiple of the largest sample that a change
# in f must pass to be believed.
NOISE_SAMPLES = 4
NOISE_MARGIN = 4
# The last of those points is at this share of Newton's step, where it sees any jump in f.
NOISE_STEP = 1 / 256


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


def slopes(first: Sample, second: Sample) -> tuple[Array, Array]:
    """The changes in f from one to the other that the gradient at each predicts."""
    chord = second.x - first.x
    closed = second.closed - first.closed
    return dot(first.gradient, chord) + closed, dot(second.gradient, chord) + closed


def model_holds(site: Site, matrices: Reduced, found: Newton, wanted: Array) -> tuple[Array, Array]:
    """Whether H is definite, and still predicts the gradient far beyond Newton's step.

    A minimizer is then near that step, by Kantorovich's theorem. At an inflection, on a fading
    slope or amid noise, H fails this test. The second result says whether it took an evaluation,
    which it does only if that is `wanted`.
    """
    eps = site.problem.precision
    face = found.face
    soft = matrices.along(found.soft)
    scaled = found.soft * matrices.scale
    curvature = dot(found.soft, matrices.hessian.push(found.soft))
    # The factor of a KKT matrix has a shift of its own.
    least = found.shift + (0 if site.local.jacobian is None else 10 * eps.half)
    is_vertex = linalg.largest(scaled) <= eps.coarse
    curved = (curvature > least * dot(scaled, scaled)) | is_vertex
    curved = curved & ~xp.any(face.free & site.flat) & ~found.indefinite

    # The test is made clear of where Newton's step, or x's rounding, reaches.
    distance = CLEAR * xp.sqrt(found.gain + site.rounding + eps.accuracy * site.negligible)
    soft = quotient(soft, xp.sqrt(curvature))
    generic = face.free * linalg.generic_signs(site.x, 1) / site.scale
    there = site.project(site.x + distance * (soft + generic))
    # H holds the method's multipliers, so this also tests that those which the face drops are idle.
    predicted = face.gradient + site.local.hessian.push(there - site.x)

    def is_predicted(there: Array) -> Array:
        error = site.local.evaluate(face.multipliers, there).lagrangian - predicted
        worst = linalg.largest(face.free * error / site.scale)
        return xp.maximum(worst, xp.abs(dot(error, soft))) <= MISMATCH * distance

    probed = wanted & curved & ~is_vertex
    return rarely(probed, is_predicted, there, curved), probed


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
    # A wild start leaves sizes that set no limit, and f's third derivative must not pass for noise.
    spacing = eps.coarse * xp.sqrt(found.gain + site.negligible) / site.scale
    spacing = face.free * xp.clip(spacing, eps.accuracy * xp.abs(site.x), eps.accuracy * site.sizes)
    along = found.step * xp.minimum(NOISE_STEP, quotient(eps.coarse, site.reach(found.step)))

    def measure(number: Array, noise: Noise) -> Noise:
        last = number == NOISE_SAMPLES - 1
        step = xp.where(last, along, spacing * linalg.generic_signs(site.x, number))
        sample = sample_at(site, face, site.project(site.x + step))
        first, second = slopes(start, sample)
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
