"""Feasibility and complementarity, and what constraints and sets add to the allowances."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.certificate.allowances import ROUNDINGS, Allowances
from arcjax._src.certificate.derivatives import Derivatives
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.linalg import dot, finite_or_zero, largest, norm, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds, Domain


def of_constraints(
    problem: Problem,
    goal: Goal,
    candidate: Candidate,
    local: Derivatives,
    path: Path,
    allowed: Allowances,
) -> tuple[Array, Allowances]:
    """Whether c and its multipliers meet their conditions, and the wider allowances."""
    eps, x, extent = problem.precision, candidate.x, path.extent
    y, size = local.multipliers, xp.abs(x)
    jacobian, values = local.jacobian, problem.oracle.constraints(x)
    assert jacobian is not None
    ranges, terms = jacobian.push(extent), jacobian.push(size)
    slack, zeroed = ROUNDINGS * eps.accuracy * terms, allowed.zeroed
    # What the constraints' terms are worth in f, and what f's own are.
    work = dot(xp.abs(y), terms)
    own = allowed.height + dot(xp.abs(local.objective_gradient), extent)
    noise = allowed.noise + eps.accuracy * dot(xp.abs(local.objective_gradient), size)
    # What the gradient's uncertainty is worth over x, and over the whole path.
    near, far = (dot(local.diagonal * allowed.x, local.diagonal * span) for span in (size, extent))
    worth = noise + xp.minimum(far, near + allowed.negligible)

    if (outer := problem.outer) is not None:
        assert candidate.gap is not None
        here = outer(values)
        slack = slack + ROUNDINGS**2 * jacobian.push(xp.abs(x - zeroed))
        blur, variation = (
            xp.abs(outer(values + change) - here) + xp.abs(outer(values - change) - here)
            for change in (slack, ranges)
        )
        noise = noise + eps.accuracy * xp.abs(here)
        holds = candidate.gap <= noise + blur
        worth = worth + eps.stationarity * variation / values.size
    else:
        equalities = problem.oracle.count_constraints(x)[0]
        inequality = xp.arange(y.size) >= equalities
        shortfall = lambda c: xp.abs(xp.where(inequality, xp.minimum(c, 0), c))
        # A variable that counts as 0 excuses a condition only if that holds with it at 0.
        at_zero, at_origin = (
            problem.oracle.constraints(zeroed),
            problem.oracle.constraints(path.origin),
        )
        # A constraint such as x² = 0 loses all its terms, and keeps only its size at the origin.
        vanished = eps.eps * eps.coarse * finite_or_zero(xp.abs(at_origin))
        most = slack + vanished
        feasible = xp.all((shortfall(values) <= most) | (shortfall(at_zero) <= most))
        if goal.feasibility is not None:
            feasible = norm(shortfall(values)) <= goal.feasibility
        active = (values <= slack) | (at_zero <= slack)
        holds = feasible & xp.all(~inequality | active | (y * values <= worth))
        # Where curved constraints touch, huge multipliers balance any gradient.
        huge = xp.minimum(work, xp.sum((local.diagonal * extent) ** 2)) * eps.stationarity
        holds = holds & (huge <= own + allowed.energy + eps.stationarity * path.peak)

    def doubt(worth: Array) -> Array:
        """What follows if multipliers that together are worth no more than this are taken for 0.

        Each row gets only its share, since on a fine mesh no single one is worth much.
        """
        most = 2 * xp.abs(y)  # twice, as |J| may be an estimate
        unsure = xp.minimum(most, quotient(worth / y.size, ranges))
        return jacobian.pull(eps.stationarity * xp.abs(y) + unsure)

    # A variable that f does not read has only multipliers for terms, and they may all be noise.
    strict, loose = vmap(doubt)(worth + xp.array([0, eps.half / eps.accuracy], x.dtype) * noise)
    gradient = allowed.gradient + xp.where(local.objective_gradient == 0, loose, strict)
    met_at_zero = xp.abs(local.gradient_at(zeroed)) <= gradient
    gradient = gradient + xp.where(met_at_zero, xp.abs(local.gradient), 0)
    return holds, allowed._replace(gradient=gradient, noise=noise, height=own)


class Face(NamedTuple):
    gradient: Array  # the part that the set does not hold back
    free: Array  # the variables that are on no bound


def of_set(
    domain: Domain | None,
    eps: Precision,
    x: Array,
    gradient: Array,
    path: Path,
    allowed: Allowances,
) -> tuple[Face, Allowances]:
    free = xp.ones(x.size, bool)
    if domain is None:
        return Face(gradient, free), allowed
    if isinstance(domain, Bounds):
        gap, at_zero = (
            xp.where(gradient > 0, point - domain.lower, domain.upper - point)
            for point in (x, allowed.zeroed)
        )
        held = (gap <= eps.accuracy * xp.abs(x)) | (at_zero == 0)
        held = held | (
            (gap * xp.abs(gradient) <= allowed.noise) & (gap <= eps.coarse * path.extent)
        )
        free = ~held & (x > domain.lower) & (x < domain.upper)
        return Face(xp.where(held, 0, gradient), free), allowed
    # A projection mixes the gradient's entries, and so their rounding.
    unblocked = domain.unblocked(x, gradient)
    mixed = eps.stationarity * xp.abs(gradient - unblocked) + eps.rounding * largest(gradient)
    noise = allowed.noise + domain.noise(x, gradient)
    return Face(unblocked, free), allowed._replace(gradient=allowed.gradient + mixed, noise=noise)
