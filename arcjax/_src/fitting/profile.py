"""Confidence intervals by the profile likelihood.

Pin one parameter at a distance d from the fit, and minimize over the others. Twice the rise in the
objective, over the errors' variance, is τ(d)²: τ is the profile t statistic of R's `profile.nls`.
An end of the interval is where τ reaches the quantile. For a linear model τ is linear in d, so the
secant method needs few solves. Each end is one lane.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from arcjax._src.api.call import Call
from arcjax._src.api.flatten import Flattened
from arcjax._src.api.region import Region
from arcjax._src.backend.config import full_precision
from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Solution
from arcjax._src.core.problem import Problem
from arcjax._src.core.status import Status
from arcjax._src.drivers.batching import grouped_for, in_lanes
from arcjax._src.drivers.descent import solution_from
from arcjax._src.drivers.programs import Job
from arcjax._src.fitting.objective import flattener
from arcjax._src.fitting.uncertainty import Spread
from arcjax._src.fitting.weights import Data, Weighted
from arcjax._src.linalg import finite_or_zero, gram, quotient, safe_norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds
from arcjax._src.tracing.variables import Layout

# A solve starts near its answer, so one that needs more steps than this is running off.
MOST_STEPS = 500
# Enough to find the edge of a function's domain by bisection, at two solves for each bit.
MOST_SOLVES = 120
# The most by which the distance grows, so that each solve stays near the one before it.
GROWTH = 3.0
# A fall in τ² that shows the fit to be no minimum. A smaller one may be rounding, or a tolerance.
LOWER_MINIMUM = 0.1


class _End(NamedTuple):
    """Which end a lane looks for."""

    pinned: Array  # a mask with one entry
    sign: Array
    room: Array  # the distance to the bound
    guess: Array  # of the distance
    direction: Array  # the change in x with the distance


class _Target(NamedTuple):
    x: Array
    deviation: Array
    quantile: Array
    valid: Array


class _Search(NamedTuple):
    distance: Array  # the next to try
    inside: Array  # the farthest that is known to be within the interval
    outside: Array  # the nearest that seems not to be
    x: Array  # the minimizer at `inside`
    direction: Array
    last: tuple[Array, Array]  # d and τ of the last solve that had a value
    solves: Array
    found: Array  # the end's distance, once the search is `over`
    over: Array


def _height(problem: Problem, x: Array, deviation: Array) -> Array:
    """τ², up to a constant. χ² itself may be outside the dtype's range."""
    value = problem.oracle.values(x)
    return safe_norm(value / deviation) ** 2 if problem.squares else 2 * value


def _next(
    search: _Search, end: _End, tau: Array, solution: Solution, target: _Target, eps: Precision
) -> _Search:
    """Take in one solve. `tau` is NaN if it has no value."""
    distance, (before, tau_before), quantile = search.distance, search.last, target.quantile
    known, within = ~xp.isnan(tau), tau < quantile
    inside = xp.where(within, distance, search.inside)
    # A solve from far away may fail, or end too high. So `outside` is tried again from nearer.
    beyond = xp.where(distance < search.outside, search.outside, xp.inf)
    outside = xp.where(within, beyond, distance)

    slope = (tau - tau_before) / (distance - before)
    secant = xp.where(slope > 0, distance + (quantile - tau) / slope, xp.inf)
    farthest = xp.minimum(xp.minimum(outside, end.room), GROWTH * distance)
    between = xp.where((inside < secant) & (secant < outside), secant, (inside + outside) / 2)
    following = xp.where(within, xp.minimum(secant, farthest), between)

    size = xp.abs(xp.sum(end.pinned * target.x))
    closed = outside - inside <= eps.stationarity * xp.maximum(inside, end.guess) + eps.eps * size
    reached = xp.abs(tau - quantile) <= eps.coarse * xp.minimum(quantile, 1)
    outcomes = [
        (within & (distance >= end.room), end.room),
        (reached, xp.where(xp.isfinite(secant), xp.minimum(secant, end.room), distance)),
        (~within & closed, xp.where(solution.status == Status.MAX_STEPS, xp.nan, inside)),
        (within & (distance * eps.stationarity > end.guess), xp.inf),
        (search.solves + 1 >= MOST_SOLVES, xp.nan),
    ]
    conditions, values = zip(*outcomes, strict=True)
    chord = finite_or_zero((solution.x - search.x) / (distance - search.inside))
    return _Search(
        following,
        inside,
        outside,
        xp.where(within, solution.x, search.x),
        xp.where(known, chord, search.direction),
        select(known, (distance, tau), search.last),
        search.solves + 1,
        xp.select(conditions, values),
        xp.any(xp.stack(conditions)),
    )


def _distance(problem: Problem, shared: tuple[_Target, Region, Array], end: _End) -> Array:
    (target, region, max_steps), precision = shared, problem.precision
    lowest = _height(problem, target.x, target.deviation)

    def solve(search: _Search) -> _Search:
        at = target.x + end.sign * search.distance
        domain, valid = region.pinned(end.pinned, at).domain(at)
        start = search.x + search.direction * (search.distance - search.inside)
        pinned = dataclasses.replace(problem, domain=domain)
        solution = solution_from(pinned, start, max_steps, valid & ~search.over)
        rise = _height(problem, solution.x, target.deviation) - lowest

        # A solve that ends early bounds the profile from above. One that runs off finds its limit.
        status, tau = solution.status, xp.sqrt(xp.maximum(rise, 0))
        known = (status == Status.CONVERGED) | (status == Status.NO_MINIMIZER)
        if not problem.constrained:
            known = known | (status == Status.PRECISION_LIMIT)
            known = known | ((status == Status.MAX_STEPS) & (tau < target.quantile))
        tau = xp.where(known & xp.isfinite(tau), tau, xp.nan)
        search = _next(search, end, tau, solution, target, precision)
        lower = (status == Status.UNBOUNDED) | (known & (rise < -LOWER_MINIMUM))
        return search._replace(
            found=xp.where(lower, xp.nan, search.found), over=search.over | lower
        )

    zero, idle = xp.zeros_like(end.guess), ~target.valid | (end.room <= 0)
    first = xp.minimum(end.guess, end.room)
    start = _Search(
        first, zero, zero + xp.inf, target.x, end.direction, (zero, zero), xp.int32(0), zero, idle
    )
    return while_loop(lambda search: ~search.over, solve, start).found


def _ends(x: Array, spread: Spread, stderr: Array, quantile: Array, box: Bounds) -> _End:
    """The lower ends, then the upper. The covariance predicts each."""
    unit = gram(spread.root)
    trace = quotient(unit, xp.diagonal(unit)[:, None]) * (spread.scale[:, None] / spread.scale)
    pinned = xp.eye(x.size, dtype=bool)
    trace = xp.where(pinned, 1, xp.where(xp.isfinite(stderr)[:, None], trace, 0))
    # The error that a parameter would have if the others were known; an equality can make it less.
    alone = spread.deviation / spread.scale
    least = Precision.of(x).coarse * alone
    guess = xp.where(xp.isfinite(stderr), xp.maximum(stderr, least), xp.abs(x) / 4 + alone)
    twice = lambda array: xp.concatenate([array, array])
    sign = xp.repeat(xp.array([-1, 1], x.dtype), x.size)
    room = xp.concatenate([x - box.lower, box.upper - x])
    return _End(twice(pinned), sign, room, twice(quantile * guess), sign[:, None] * twice(trace))


def _has_profile(problem: Problem, spread: Spread) -> Array:
    """Residuals that are only rounding give none, and leave no room for a model to bend."""
    if problem.resolution is None:
        return xp.array(True)
    misfit = xp.where(xp.isfinite(spread.dof), spread.misfit, xp.inf)
    misfit = xp.where(spread.deviation > 0, misfit, 0)
    return (spread.dof > 0) & (misfit >= problem.precision.coarse * problem.resolution)


def _distances(problem: Problem, given: tuple[Region, Array, Spread, Array, Array, Array]) -> Array:
    region, x, spread, quantile, valid, max_steps = given
    stderr = spread.errors(xp.eye(x.size, dtype=x.dtype))
    ends = _ends(x, spread, stderr, quantile, region.bounds(x))
    target = _Target(x, spread.deviation, quantile, valid & _has_profile(problem, spread))
    found = in_lanes(_distance, problem, x.size, (target, region, max_steps), ends)
    linear = xp.minimum(quantile * xp.concatenate([stderr, stderr]), ends.room)
    return xp.where(valid, xp.where(target.valid, found, linear), xp.nan)


@jax.custom_jvp
def _without_derivative(value: Array) -> Array:
    return value


@_without_derivative.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    raise TypeError(
        "A profile interval has no derivative here; use `profile=False`, or call it on "
        "jax.lax.stop_gradient(fit)."
    )


def _prepare(call: Call, data: Data | None, *_: Any) -> Flattened:
    weighted = None if data is None else Weighted(data)
    flat = flattener(call, weighted, data and data.x).flattened()
    return flat._replace(x=_without_derivative(flat.x))


def _interval(
    flat: Flattened,
    call: Call,
    data: Data | None,
    spread: Spread,
    fun: Array,
    success: Array,
    level: Array,
) -> tuple[Any, ...]:
    """The lower and upper ends around `call.start`, which is a fit with the objective `fun`."""
    problem = flat.problem
    x = flat.x
    with full_precision():
        # The function may read what no snapshot holds, such as a file that has since changed.
        expected = (spread.misfit / spread.deviation) ** 2 if problem.squares else 2 * fun
        drift = xp.abs(_height(problem, x, spread.deviation) - expected)
        changed = drift > LOWER_MINIMUM + problem.precision.half * xp.abs(expected)
        valid = success & ~(changed & _has_profile(problem, spread))
        given = flat.region, x, spread, spread.quantile(level), valid, xp.int32(call.max_steps)
        distances = grouped_for(_distances, problem, x.size)(problem, given)
    box = flat.region.bounds(x)
    below, above = xp.split(distances, 2)
    # The sum would miss a bound by rounding.
    lower = xp.where(below >= x - box.lower, box.lower, x - below)
    upper = xp.where(above >= box.upper - x, box.upper, x + above)
    return tuple(Layout(call.start).unflatten(end, others=False) for end in (lower, upper))


INTERVAL = Job(_prepare, _interval, returns_if_interrupted=False)
