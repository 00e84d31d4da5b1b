"""The optimality conditions, each held to what rounding can explain.

As in Oettli and Prager's (1964) backward error, every entry is compared with the terms that make
it up, and never with another entry. docs/stopping.md states the tests.
"""

import functools
import operator

from jax import Array

from arcjax._src.backend.control import rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate import constraints, newton
from arcjax._src.certificate.allowances import Allowances, allowances
from arcjax._src.certificate.constraints import Face
from arcjax._src.certificate.derivatives import Derivatives, derivatives
from arcjax._src.certificate.path import Path
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot, generic_signs, quotient
from arcjax._src.sets.domains import Projected

# A variable on which f is flat is moved downhill by this many of its Newton steps, within what
# f can hide. Its derivative must then change by this multiple of itself, as a fading one cannot.
OVERSHOOT, TURN = 1e3, 1.5
# The scaled slope that f's noise excuses, as a share of that noise's root. The noise is a bound,
# and most of it can be seen through.
HIDDEN = 0.25
# A residual within this factor of its rounding is zero.
ZERO_RESIDUAL = 10


def certify(
    problem: Problem, goal: Goal, candidate: Candidate, path: Path, stuck: Array
) -> tuple[Array, Work]:
    """Whether the candidate is a solution, and what it took to find out."""
    eps, x = problem.precision, candidate.x
    local = derivatives(problem, candidate, path.extent)
    allowed = allowances(problem, x, local, path, stuck)
    tests, work = [xp.isfinite(local.value + allowed.magnitude)], local.work
    if problem.constrained:
        holds, allowed = constraints.of_constraints(problem, goal, candidate, local, path, allowed)
        tests.append(holds)
        zeroed = xp.any(allowed.zeroed != x)
        work = work.plus(Work(0, zeroed, zeroed))
    face, allowed = constraints.of_set(problem.domain, eps, x, local.gradient, path, allowed)

    stationary, probed = _stationary(problem, x, local, face, allowed)
    tests = tests + [stationary, _has_arrived(problem, x, local, face, path, allowed)]
    matrix = local.curvature is not None and (problem.smoothness > 1 or problem.squares)
    if matrix and not problem.constrained and not isinstance(problem.domain, Projected):
        least, adrift, factorizations = newton.examine(eps, x, local, face, path, allowed)
        work = work.plus(Work(factorizations=factorizations))
        tests = tests + [least, ~_runs_off(problem, x, local, path, allowed, adrift)]
    if problem.resolution is not None:
        tests.append(eps.eps * xp.sqrt(allowed.magnitude) * local.unit <= problem.resolution)
    if goal.tol is not None:  # The threshold keeps its meaning, except where it has none.
        tests.append(local.value <= ZERO_RESIDUAL**2 * allowed.energy)
    return functools.reduce(operator.and_, tests), work.plus(Work(0, probed, probed))


def _stationary(
    problem: Problem, x: Array, local: Derivatives, face: Face, allowed: Allowances
) -> tuple[Array, Array]:
    """Whether each entry of the gradient is rounding, and whether that took an evaluation.

    An entry may also be so small that f cannot show what following it gains. That is so at a
    minimizer, but also where f levels off toward infinity, and only at the first does it turn.
    """
    slope, visible = xp.abs(face.gradient), xp.sqrt(allowed.noise)
    excess = slope - allowed.gradient
    doubtful = ~(excess <= 0)
    flat = xp.all(~doubtful | (excess <= HIDDEN * visible * local.diagonal))

    def turns(x: Array) -> Array:
        # The signs' own sizes keep the variables' effects on one another from cancelling.
        newton_step = quotient(slope, local.diagonal)
        scaled = xp.clip(OVERSHOOT * newton_step, problem.precision.coarse * visible, visible)
        length = quotient(scaled * xp.abs(generic_signs(x, 0)), local.diagonal)
        beyond = x - xp.where(doubtful, xp.sign(face.gradient) * length, 0)
        inside = beyond if problem.domain is None else problem.domain.project(beyond)
        change = xp.abs(local.gradient_at(inside) - local.gradient)
        return ~xp.any(doubtful & ~(change >= TURN * excess) & (inside == beyond))

    probed = flat & xp.any(doubtful)
    return rarely(probed, turns, x, flat), probed


def _has_arrived(
    problem: Problem, x: Array, local: Derivatives, face: Face, path: Path, allowed: Allowances
) -> Array:
    """Far enough out, rounding x excuses any gradient. So the way there must have levelled off."""
    eps, travel = problem.precision, x - path.origin
    unseen = allowed.noise + allowed.energy
    level = xp.abs(dot(face.gradient, travel)) <= eps.coarse * allowed.height + unseen
    if not problem.squares or problem.constrained:
        return level
    # A parameter that moved had an effect. If it has none now, its terms have underflowed.
    effect = local.diagonal if local.curvature is None else local.spread(path.extent)
    lost = face.free & (xp.abs(travel) > eps.coarse * path.extent) & (effect == 0)
    return level & (~xp.any(lost) | (local.value <= unseen))


def _runs_off(
    problem: Problem, x: Array, local: Derivatives, path: Path, allowed: Allowances, adrift: Array
) -> Array:
    """Whether these variables drifted toward infinity, and not along a line of minimizers.

    Toward infinity, either their terms cancel ever more heavily or their effect fades.
    """
    cancels = problem.precision.half * allowed.magnitude > allowed.height

    def fades(travel: Array) -> Array:
        at_first = problem.in_unit(local.unit).oracle.slope(path.origin, travel)
        return xp.abs(at_first) > newton.GROWTH * allowed.height

    travel = xp.where(adrift, x - path.origin, 0)
    return xp.any(adrift) & rarely(xp.any(adrift) & ~cancels, fades, travel, cancels)
