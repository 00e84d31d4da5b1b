"""Of solves from many starts: the best, and the distinct minima."""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.core.algorithm import Solution
from arcjax._src.core.oracle import Oracle
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import Status
from arcjax._src.linalg import finite_or_zero, quotient, safe_norm

# Where two minimizers are compared, as a share of the way between them. It is irrational, since
# halfway between two minima of a periodic function there may be a third.
BETWEEN = (3 - 5**0.5) / 2


class Found(NamedTuple):
    """A row for each start: the distinct minima from the lowest, then rows with a count of 0."""

    x: Array
    fun: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]


def _levels(problem: Problem, points: Array) -> Array:
    """They order points as the objective does, and stay in the dtype's range."""
    values = vmap(Partial(Oracle.values, problem.oracle))(points)
    return safe_norm(values) if problem.squares else values


def _alike(problem: Problem, levels: Array, level: Array) -> Array:
    """Whether they differ by nothing that the data could tell. A log-likelihood's unit is 1."""
    unit = 1 if problem.resolution is None else finite_or_zero(problem.resolution)
    precision = problem.precision
    return xp.abs(levels - level) <= precision.accuracy * xp.abs(level) + precision.coarse * unit


def _leaders(problem: Problem, x: Array, levels: Array, converged: Array, first: Array) -> Array:
    """For each lane, the lane that stands for its minimum. `first` does, if it converged."""

    def gather(leaders: Array) -> Array:
        left = converged & (leaders < 0)
        lane = xp.where(left[first], first, xp.argmin(xp.where(left, levels, xp.inf)))
        between = _levels(problem, x + BETWEEN * (x[lane] - x))
        level = _alike(problem, levels, levels[lane]) & _alike(problem, between, levels[lane])
        same = level | (xp.arange(len(x)) == lane)
        return xp.where(left & same, lane, leaders)

    none = xp.full(len(x), -1, xp.int32)
    return while_loop(lambda leaders: xp.any(converged & (leaders < 0)), gather, none)


def _best(problem: Problem, start: Array, ends: Solution, levels: Array, converged: Array) -> Array:
    """The lowest. A solve that failed far below all minima shows that none of them is the fit."""
    ranks = xp.where(xp.isnan(levels) | (ends.status == Status.INVALID_INPUT), xp.inf, levels)
    if problem.constrained:
        violations = xp.where(xp.isnan(ends.violation), xp.inf, ends.violation)
        ranks = xp.where(converged.any(), xp.where(converged, ranks, xp.inf), violations)
    lowest = xp.argmin(ranks)
    # Among equals, such as two peaks in either order, the start says which one is meant.
    equal = converged & _alike(problem, levels, levels[lowest])
    sizes = xp.abs(start) + xp.max(xp.where(equal[:, None], xp.abs(ends.x), 0), axis=0)
    distances = safe_norm(quotient(ends.x - start, sizes[None]))
    return xp.where(equal.any(), xp.argmin(xp.where(equal, distances, xp.inf)), lowest)


def compare(problem: Problem, start: Array, ends: Solution) -> tuple[Array, Found]:
    """The best lane of a batch of solutions, and their minima."""
    levels = _levels(problem, ends.x)
    converged = (ends.status == Status.CONVERGED) & xp.isfinite(levels)
    best, lanes = _best(problem, start, ends, levels, converged), xp.arange(len(levels))
    leaders = _leaders(problem, ends.x, levels, converged, best)
    counts = xp.sum(leaders == lanes[:, None], axis=1, dtype=xp.int32)
    order = xp.argsort(xp.where(counts > 0, xp.where(lanes == best, -xp.inf, levels), xp.inf))
    return best, Found(ends.x[order], ends.fun[order], counts[order])
