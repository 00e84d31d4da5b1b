"""The checks of constraints: that they hold, and that the multipliers mean something."""

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import magnitude
from arcjax._src.certificate.face import Face, constraint_rounding, inequalities, least_worth
from arcjax._src.certificate.site import Site
from arcjax._src.core.problem import Goal
from arcjax._src.linalg import dot, finite_or_zero, norm


def zeroed(site: Site) -> Array:
    """x, with 0 for each variable that holds only the rounding of its past values.

    A step along constraints mixes the variables, so one that belongs at 0 never gets there.
    """
    eps = site.problem.precision
    local = site.local
    size = xp.abs(site.x)
    extent = site.path.extent
    # The extent may come from a wild excursion, so the variable must add next to nothing to L.
    slope = xp.abs(local.at.lagrangian) + xp.abs(local.at.gradient)
    idle = (slope * size <= eps.half * site.height) | (site.path.height == 0)
    vanished = idle & (size <= 4 * eps.rounding * extent)
    # One that constraints have held at 0 from the start has only such errors for an extent.
    held = (site.path.origin == 0) & ((slope + site.forces) * size <= eps.eps * site.height)
    vanished = vanished | held & (size <= eps.coarse * extent)
    return site.project(xp.where(vanished, 0, site.x))


def _slack(site: Site) -> Array:
    """x's rounding, and three quarters of the digits of what has changed since the origin."""
    assert site.local.absolute is not None
    changed = 4 * site.problem.precision.accuracy * site.local.absolute.push(site.travel)
    return constraint_rounding(site, site.x) + changed


def is_feasible(site: Site, goal: Goal) -> Array:
    """Each constraint holds to its slack, either at x or with the vanished variables at 0."""
    eps = site.problem.precision
    oracle = site.problem.oracle
    shortfall = lambda values: xp.abs(xp.where(inequalities(site), xp.minimum(values, 0), values))
    here = shortfall(site.local.at.values)
    if goal.feasibility is not None:
        return norm(here) <= goal.feasibility
    # A constraint such as x² = 0 loses all its terms, and keeps only its size at the origin.
    at_origin = finite_or_zero(xp.abs(oracle.constraints(site.path.origin)))
    most = _slack(site) + eps.eps * eps.coarse * at_origin
    worthless = least_worth(site, site.local.multipliers) * here <= site.negligible
    most = most + worthless * constraint_rounding(site, site.path.extent)
    return xp.all((here <= most) | (shortfall(oracle.constraints(zeroed(site))) <= most))


def has_small_gap(site: Site, gap: Array) -> Array:
    """For f + h(c): whether h(c) exceeds its lower bound from the multipliers only by rounding."""
    outer = site.problem.outer
    local = site.local
    assert outer is not None and local.absolute is not None
    eps = site.problem.precision
    values = local.at.values
    size = xp.abs(site.x)
    slack = 4 * eps.accuracy * size + 16 * xp.abs(site.x - zeroed(site))
    slack = local.absolute.push(slack)
    here = outer(values)
    blur = xp.abs(outer(values + slack) - here) + xp.abs(outer(values - slack) - here)
    terms = xp.abs(local.at.value) + xp.abs(here) + dot(xp.abs(local.at.gradient), size)
    return gap <= eps.accuracy * terms + blur + site.rounding


def is_qualified(site: Site) -> Array:
    """Where curved constraints touch, huge multipliers balance any gradient."""
    eps = site.problem.precision
    local = site.local
    extent = site.path.extent
    objective = xp.abs(local.at.gradient)
    terms = dot(site.forces - objective, xp.abs(site.x))
    huge = xp.minimum(terms, xp.sum((local.diagonal * extent) ** 2))
    own = site.height + dot(objective, extent) + site.rounding
    return eps.stationarity * (huge - site.path.peak) <= own


def is_complementary(site: Site, face: Face) -> Array:
    """Whether Σ yⱼcⱼ over the inequalities that do not hold is less than all of f's terms here.

    Larger multipliers may have added more to H than f has.
    """
    eps = site.problem.precision
    local = site.local
    leftover = xp.sum(xp.abs(~face.active * local.multipliers * local.at.values))
    terms = dot(site.forces, xp.abs(site.x)) + magnitude(local, site.x)
    terms = terms + eps.coarse * dot(xp.abs(local.at.gradient), site.sizes)
    terms = terms + site.negligible / eps.accuracy
    # Where all of those vanish, the barrier's least weight is still left.
    floor = eps.vanished * eps.coarse * site.path.peak
    return leftover <= terms + floor


def unbalanced(site: Site, face: Face) -> Array:
    """The variables in which the method's multipliers are far from the least-squares ones."""
    local = site.local
    eps = site.problem.precision
    error = local.at.lagrangian - (face.gradient if site.problem.outer is None else 0)
    # Multipliers that are all noise leave a slope that is worth next to nothing.
    worthless = eps.half * (site.height + dot(site.forces, site.sizes)) / site.sizes
    return face.free & (xp.abs(error) > eps.coarse * site.forces + worthless)
