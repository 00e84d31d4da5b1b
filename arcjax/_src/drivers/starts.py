"""Of solves from many starts: the best, and the distinct minima."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src.backend.control import while_loop
from arcjax._src.core.algorithm import Solution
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


def _level(problem: Problem, x: Array) -> Array:
    """It orders points as the objective does, and stays in the dtype's range."""
    value = problem.function(x)
    return safe_norm(value) if problem.squares else value


def _alike(problem: Problem, levels: Array, level: Array) -> Array:
    """Whether they differ by nothing that the data could tell. A log-likelihood's unit is 1."""
    unit = 1 if problem.resolution is None else finite_or_zero(problem.resolution)
    precision = problem.precision
    return jnp.abs(levels - level) <= precision.accuracy * jnp.abs(level) + precision.coarse * unit


def _leaders(problem: Problem, x: Array, levels: Array, converged: Array, first: Array) -> Array:
    """For each lane, the lane that stands for its minimum. `first` does, if it converged."""

    def gather(leaders: Array) -> Array:
        left = converged & (leaders < 0)
        lane = jnp.where(left[first], first, jnp.argmin(jnp.where(left, levels, jnp.inf)))
        between = jax.vmap(lambda y: _level(problem, y + BETWEEN * (x[lane] - y)))(x)
        level = _alike(problem, levels, levels[lane]) & _alike(problem, between, levels[lane])
        same = level | (jnp.arange(len(x)) == lane)
        return jnp.where(left & same, lane, leaders)

    none = jnp.full(len(x), -1, jnp.int32)
    return while_loop(lambda leaders: jnp.any(converged & (leaders < 0)), gather, none)


def _best(problem: Problem, start: Array, ends: Solution, levels: Array, converged: Array) -> Array:
    """The lowest. A solve that failed far below all minima shows that none of them is the fit."""
    ranks = jnp.where(jnp.isnan(levels) | (ends.status == Status.INVALID_INPUT), jnp.inf, levels)
    if problem.constrained:
        violations = jnp.where(jnp.isnan(ends.violation), jnp.inf, ends.violation)
        ranks = jnp.where(converged.any(), jnp.where(converged, ranks, jnp.inf), violations)
    lowest = jnp.argmin(ranks)
    # Among equals, such as two peaks in either order, the start says which one is meant.
    equal = converged & _alike(problem, levels, levels[lowest])
    sizes = jnp.abs(start) + jnp.max(jnp.where(equal[:, None], jnp.abs(ends.x), 0), axis=0)
    distances = safe_norm(quotient(ends.x - start, sizes[None]))
    return jnp.where(equal.any(), jnp.argmin(jnp.where(equal, distances, jnp.inf)), lowest)


def compare(problem: Problem, start: Array, ends: Solution) -> tuple[Array, Found]:
    """The best lane of a batch of solutions, and their minima."""
    levels = jax.vmap(lambda x: _level(problem, x))(ends.x)
    converged = (ends.status == Status.CONVERGED) & jnp.isfinite(levels)
    best, lanes = _best(problem, start, ends, levels, converged), jnp.arange(len(levels))
    leaders = _leaders(problem, ends.x, levels, converged, best)
    counts = jnp.sum(leaders == lanes[:, None], axis=1, dtype=jnp.int32)
    order = jnp.argsort(jnp.where(counts > 0, jnp.where(lanes == best, -jnp.inf, levels), jnp.inf))
    return best, Found(ends.x[order], ends.fun[order], counts[order])
