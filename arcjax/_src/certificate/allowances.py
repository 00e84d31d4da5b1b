"""How far from zero rounding can leave each entry of the gradient, and how much it hides in f."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import Derivatives, in_unit
from arcjax._src.certificate.path import Path
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import precision, quotient, tiny

# The roundings of x by which a solution may miss; a last step has several of its own.
ROUNDINGS = 4


class Allowances(NamedTuple):
    height: Array  # the larger of |f| here and at the origin, unless both are 0
    magnitude: Array  # Σ|Hᵢᵢ|xᵢ²
    negligible: Array  # a change in f that the path's extent alone may excuse
    zeroed: Array  # x, with the variables that count as 0 at 0
    x: Array  # each variable's uncertainty
    gradient: Array
    noise: Array  # in f
    energy: Array  # Σ|Hᵢᵢ|·uncertaintyᵢ²


def allowances(
    problem: Problem, x: Array, local: Derivatives, path: Path, stuck: Array
) -> Allowances:
    """`stuck` says that steps have failed to lower f since an earlier refusal."""
    eps, diagonal = problem.precision, local.diagonal
    size, level = xp.abs(x), xp.abs(local.value)
    height = xp.maximum(in_unit(path.height, local.unit), level)
    # An f that is 0 at both ends has only its values on the way for a size.
    peak = in_unit(path.peak, local.unit)
    height = xp.where((path.height == 0) & (level <= eps.eps * peak), peak, height)
    magnitude = xp.sum((diagonal * x) ** 2)

    # The extent may come from a wild excursion. But an f that started at 0 gives no other measure.
    negligible = xp.where((path.height == 0) & stuck, xp.inf, eps.half * height)
    # A change that f cannot show, for underflow or beside the other variables' rounding, is excused
    # up to half of the variable's digits.
    unseen = xp.sqrt(eps.rounding**2 * magnitude + tiny(x))
    # An f that has fallen to nothing and then stuck is a difference of terms that x does not show.
    cancelled = xp.where(stuck & (level <= eps.accuracy * height), eps.accuracy * height, 0)
    excused = xp.maximum(
        xp.minimum(eps.half * path.extent, quotient(unseen, diagonal)),
        xp.minimum(eps.half * size, quotient(xp.sqrt(cancelled), diagonal)),
    )
    own = ROUNDINGS * eps.rounding * size + excused

    if local.jacobian is not None:
        # A step along constraints mixes the variables, and leaves in each the rounding of its past.
        slope = xp.abs(local.gradient) + xp.abs(local.objective_gradient)
        vanished = (slope * size <= negligible) & (size <= ROUNDINGS * eps.rounding * path.extent)
        # One that constraints have held at 0 from the start has only such errors for an extent.
        forces = slope + local.jacobian.pull(xp.abs(local.multipliers))
        held = (path.origin == 0) & (forces * size <= eps.eps * height)
        vanished = vanished | (held & (size <= eps.coarse * path.extent))
        uncertainty = own + vanished * (ROUNDINGS * size)
        # Multipliers can make |H| huge, so the gradient is tried at 0 and not bounded through H.
        gradient = local.spread(own)
    else:
        floor = ROUNDINGS * precision.VANISHING * path.extent
        vanished, uncertainty = size <= floor, own + floor
        gradient = local.spread(uncertainty)
    zeroed = xp.where(vanished, 0, x)
    return Allowances(
        height,
        magnitude,
        negligible,
        zeroed if problem.domain is None else problem.domain.project(zeroed),
        uncertainty,
        gradient,
        eps.noise(level, magnitude),
        xp.sum((diagonal * uncertainty) ** 2),
    )
