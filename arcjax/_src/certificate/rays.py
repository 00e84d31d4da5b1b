"""The rays along which a lower point is sought. Each direction is walked forward, then backward."""

import enum
from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import in_turn
from arcjax._src.certificate.face import Reduced
from arcjax._src.certificate.newton import Newton, Tools, is_stored
from arcjax._src.certificate.site import Site
from arcjax._src.certificate.trials import Noise
from arcjax._src.certificate.walks import RATIO
from arcjax._src.linalg import dot, quotient

# The share of the variables' sizes by which the way back toward the origin begins
FIRST_RETREAT = 1 / RATIO


class Kind(enum.IntEnum):
    ZERO = 0  # to 0, for variables that head there together with f
    NEWTON = 1
    TRAVELLED = 2  # the least curved part of the way from the origin
    GENERIC = 3  # that of a generic vector
    SECOND = 4  # the next such direction, if f is flat along that too
    NEGATIVE = 5  # of negative curvature
    FADED = 6  # outward in the variables on which f is flat
    IDLE = 7  # in those that have no derivative at all


class Directions(NamedTuple):
    """Each field has a row for each `Kind`. A direction that does not exist is 0."""

    vectors: Array
    first: Array  # the first multiple to try


def first_length(site: Site, matrices: Reduced, noise: Noise, direction: Array) -> Array:
    """A walk along a flat direction begins where the model's curvature would just show in f."""
    eps = site.problem.precision
    visible = noise.value + site.negligible + eps.rounding * xp.abs(site.value)
    curvature = xp.abs(dot(direction, matrices.hessian.push(direction)))
    return xp.clip(xp.sqrt(quotient(8 * visible, curvature, 1)), eps.half, eps.coarse**0.5)


def idle_variables(site: Site, found: Newton) -> Array:
    local = site.local
    idle = found.face.free & (local.diagonal == 0) & (site.forces == 0)
    if local.absolute is None:
        return idle
    return idle & (local.absolute.pull(xp.ones_like(local.multipliers)) == 0)


def _toward_zero(site: Site) -> Array:
    """Where f and some variables head for 0 together, every point has a lower one but 0 itself."""
    eps = site.problem.precision
    vanishing = (xp.abs(site.value) <= eps.eps * site.height) & (not site.problem.constrained)
    return xp.where(vanishing & (xp.abs(site.x) <= eps.coarse * site.sizes), -site.x, 0)


def directions(
    site: Site, matrices: Reduced, found: Newton, noise: Noise, tools: Tools, idle: Array
) -> Directions:
    generic = site.sizes * linalg.generic_signs(site.x, 2)
    travel = site.x - site.path.origin
    other = site.sizes * linalg.generic_signs(site.x, 3)
    travelled, flat, second = tools.flatten(xp.stack([travel, generic, other]) * ~idle)
    # Without a matrix, the other two are the direction of negative curvature already.
    negative = found.soft * (found.indefinite & is_stored(site))
    outward = xp.sign(xp.where(travel != 0, travel, -found.face.gradient)) * site.sizes
    faded = outward * (found.face.free & site.flat & ~idle)

    def normalized(vector: Array) -> Array:
        return quotient(vector, site.reach(vector))

    along = [matrices.along(vector) for vector in (travelled, flat, second, negative)]
    soft = xp.stack([normalized(vector) for vector in (*along, faded)])
    lengths = in_turn(lambda vector: first_length(site, matrices, noise, vector), soft)
    is_second = xp.arange(len(soft)) == Kind.SECOND - Kind.TRAVELLED
    lengths = xp.where(is_second & (lengths < site.problem.precision.coarse), 0, lengths)
    newton = matrices.along(found.step)
    # The length of a shifted step is arbitrary, and it may leave a curved valley at once.
    trusted = xp.where(found.indefinite, site.problem.precision.coarse, 1)
    share = 1 / (RATIO**2 * xp.maximum(site.reach(newton) / trusted, 1))
    one = xp.ones_like(share)
    return Directions(
        xp.stack([_toward_zero(site), newton, *soft, normalized(generic * idle)]),
        xp.stack([one, share, *lengths, site.problem.precision.coarse * one]),
    )
