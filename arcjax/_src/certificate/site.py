"""The point under examination, with the sizes against which every check measures."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import Derivatives, derivatives, in_unit, magnitude
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import dot, norm, tiny
from arcjax._src.linalg.matrices import Full, Sparse


class Site(NamedTuple):
    problem: Problem
    path: Path
    x: Array
    local: Derivatives
    value: Array  # the objective, with h(c) if it has one
    sizes: Array  # of the variables, and never 0
    height: Array  # of f: the larger of |f| here and at the origin
    rounding: Array  # what rounding x can add to f at a minimizer
    negligible: Array  # a decrease that is too small to count
    scale: Array  # d, for the scaled step d·s, whose square has the units of f
    forces: Array  # the terms of each entry of ∇L: |∇f| + |J|ᵀ|y|

    def reach(self, step: Array) -> Array:
        """The largest share of a variable's size that the step moves."""
        return xp.max(xp.abs(step) / self.sizes)

    def project(self, x: Array) -> Array:
        return x if self.problem.domain is None else self.problem.domain.project(x)


def site_of(problem: Problem, candidate: Candidate, path: Path) -> Site:
    eps = problem.precision
    x = candidate.x
    sizes = path.sizes(x)
    local = derivatives(problem, candidate, sizes)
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
    # The floor keeps a variable on which f is flat from looking as stiff as the others.
    floor = negligible
    own = xp.where(local.diagonal > 0, local.diagonal, _coupling(local, sizes))
    if local.absolute is not None:
        # Constraints hold variables in which L has no curvature, so its slopes give the scale too.
        forces = forces + local.absolute.pull(xp.abs(local.multipliers))
        terms = magnitude(local, x) + dot(forces, xp.abs(x))
        terms = xp.where(terms > eps.half * peak, xp.minimum(terms, peak), peak)
        floor = floor + eps.coarse * xp.where(terms > 0, terms, 1) / x.size
        own = xp.hypot(own, xp.sqrt(forces / sizes))
    scale = xp.hypot(own, xp.sqrt(floor) / sizes)
    return Site(problem, path, x, local, value, sizes, height, rounding, negligible, scale, forces)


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
