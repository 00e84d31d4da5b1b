"""The point under examination, with the sizes against which every check measures."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import Derivatives, derivatives, in_unit, magnitude
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import dot, norm, quotient, tiny
from arcjax._src.linalg.matrices import Full, Sparse
from arcjax._src.sets.domains import Projected

# One quantity dominates another that it exceeds by this factor.
DOMINANT = 100
# A direction moves a variable unless the motion of another dominates that variable's.
MOVED = 1 / DOMINANT
# A change is clear of an error that it exceeds by this factor, so that both cannot be confused.
CLEAR = 30


class Site(NamedTuple):
    problem: Problem
    path: Path
    x: Array
    local: Derivatives
    value: Array  # the objective, with h(c) if it has one
    sizes: Array  # of the variables, and never 0
    height: Array  # of f: the larger of |f| here and at the origin
    fall: Array  # the most by which |f| has changed on the way
    rounding: Array  # what rounding x can add to f at a minimizer
    negligible: Array  # a decrease that is too small to count
    scale: Array  # d, for the scaled step d·s, whose square has the units of f
    forces: Array  # the terms of each entry of ∇L: |∇f| + |J|ᵀ|y|

    def reach(self, step: Array) -> Array:
        """The largest share of a variable's size that the step moves."""
        return xp.max(xp.abs(step) / self.sizes)

    @property
    def flat(self) -> Array:
        """The variables over whose whole size the model's curvature makes next to no change."""
        flat = self.local.diagonal * self.sizes <= 4 * xp.sqrt(self.negligible)
        # Constraints, or a set's boundary, may hold a variable in which f has no curvature.
        return flat & (
            self.local.jacobian is None and not isinstance(self.problem.domain, Projected)
        )

    @property
    def travel(self) -> Array:
        """The part of each |xᵢ| that the solve has made, and that no shift of x can raise."""
        return xp.minimum(xp.abs(self.x), xp.abs(self.x - self.path.origin))

    @property
    def is_zero_residual(self) -> Array:
        """For f = ½‖r‖²: whether r is not clear of what rounding x makes of it.

        Far enough out, x's rounding would excuse any r, so f must have fallen or x have stayed.
        """
        fallen = self.value <= self.problem.precision.half * self.height
        stayed = ~self.is_long(self.x - self.path.origin)
        return (self.value <= CLEAR**2 * self.rounding) & (fallen | stayed)

    def moved_by(self, step: Array) -> Array:
        return xp.abs(step) > MOVED * self.reach(step) * self.sizes

    def is_long(self, step: Array) -> Array:
        """Whether the step changes some variable in its first quarter of digits."""
        return self.reach(step) > self.problem.precision.coarse

    def project(self, x: Array) -> Array:
        return x if self.problem.domain is None else self.problem.domain.project(x)


def site_of(problem: Problem, candidate: Candidate, path: Path, stores: bool = True) -> Site:
    """Unless it `stores` them, the derivatives are known by products even where they are few."""
    eps = problem.precision
    x = candidate.x
    sizes = path.sizes(x)
    local = derivatives(problem, candidate, sizes, stores)
    value = local.at.value + (0 if problem.outer is None else problem.outer(local.at.values))
    level = xp.abs(value)
    first = in_unit(path.height, local.unit)
    peak = xp.maximum(in_unit(path.peak, local.unit), level)
    # An f that is 0 at both ends has only its values on the way for a size.
    height = xp.where((first == 0) & (level <= eps.eps * peak), peak, xp.maximum(first, level))

    # A constant in f makes |f| too large a measure, and a wild start does that to f's fall.
    fall = xp.maximum(peak - level, level - first)
    rounding = eps.rounding**2 * magnitude(local, x) + tiny(x) / eps.eps
    negligible = eps.accuracy * xp.minimum(level, fall + eps.accuracy * level) + rounding

    forces = xp.abs(local.at.gradient)
    if local.absolute is not None:
        forces = forces + local.absolute.pull(xp.abs(local.multipliers))
    sizes = _resized(path, local, sizes, forces, negligible)
    # The floor keeps a variable on which f is flat from looking as stiff as the others.
    floor = negligible
    own = xp.where(local.diagonal > 0, local.diagonal, _coupling(local, sizes))
    if local.absolute is not None:
        # Constraints hold variables in which L has no curvature, so its slopes give the scale too.
        terms = magnitude(local, x) + dot(forces, xp.abs(x))
        # Far beyond its terms over the variables' sizes, f's peak is a constant.
        most = (magnitude(local, sizes) + dot(forces, sizes)) / eps.coarse
        top = xp.where(most > eps.eps * peak, xp.minimum(peak, most), peak)
        terms = xp.where(terms > eps.half * top, xp.minimum(terms, top), top)
        floor = floor + eps.coarse * xp.where(terms > 0, terms, 1) / x.size
        own = xp.hypot(own, xp.sqrt(forces / sizes))
    scale = xp.hypot(own, xp.sqrt(floor) / sizes)
    return Site(
        problem, path, x, local, value, sizes, height, fall, rounding, negligible, scale, forces
    )


def _resized(
    path: Path, local: Derivatives, sizes: Array, forces: Array, negligible: Array
) -> Array:
    """A variable whose whole size adds nothing to f has no true size yet.

    It gets the length of its own Newton step if that gains something, and else 1 if it began at 0.
    """
    unseen = forces * sizes + (local.diagonal * sizes) ** 2 <= negligible
    slope = quotient(xp.abs(local.at.lagrangian), local.diagonal)
    own = xp.where(slope**2 > negligible, quotient(slope, local.diagonal), path.origin == 0)
    return xp.where(unseen & xp.isfinite(own), xp.maximum(sizes, own), sizes)


def _coupling(local: Derivatives, sizes: Array) -> Array:
    """What stands in for √|Hᵢᵢ| where that is 0, as at the saddle of xy."""
    curvature = local.curvature
    if curvature is not None:
        units = 1.0 if curvature.units is None else curvature.units
        rows = units * norm(curvature.hessian() * (units * sizes))
    elif isinstance(local.hessian, Full | Sparse):
        rows = local.hessian.row_norms(sizes)
    else:
        return xp.zeros_like(sizes)
    return xp.where(xp.isfinite(rows), xp.sqrt(rows / sizes), 0)
