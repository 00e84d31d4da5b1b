"""Minimize T(s) + σ‖s‖^r/r where one cubic solve cannot: for p ≥ 3, r ≠ 3, or within a set.

This is ARC applied to the model. Each round solves a cubic subproblem on the current face of
the set, then searches along the projected step, so many bounds can come or go at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot, norm
from arcjax._src.linalg.polynomial import Polynomial, Root
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds, Domain, Projected
from arcjax._src.subproblems.base import Quadratic, Request, Step, Subproblem

MOST_BACKTRACKS = 40


class Sample(NamedTuple):
    """The regularized model at one step."""

    step: Array
    value: Array
    gradient: Array
    terms: Array | None  # of the Taylor polynomial, from order 3


class Model(NamedTuple):
    polynomial: Polynomial
    sigma: Array
    region: Domain | None
    power: float  # r

    def penalty(self, length: Array) -> Array:
        # In this order, a tiny σ keeps a long step from overflowing.
        return self.sigma * length ** (self.power - 2) * length**2 / self.power

    def origin(self) -> Sample:
        gradient = self.polynomial.gradient
        none = Step.none(self.sigma, self.polynomial.order)
        return Sample(xp.zeros_like(gradient), none.slope, gradient, none.terms)

    def sample(self, step: Array) -> Sample:
        """The model at the feasible step nearest to `step`."""
        return self.at(step if self.region is None else self.region.project(step))

    def at(self, step: Array) -> Sample:
        value, gradient, terms = self.polynomial.expanded(step)
        length = norm(step)
        shift = self.sigma * length ** (self.power - 2)
        return Sample(step, value + self.penalty(length), gradient + shift * step, terms)

    def unblocked(self, at: Sample) -> Array:
        return at.gradient if self.region is None else self.region.unblocked(at.step, at.gradient)

    def quadratic(self, at: Sample) -> Quadratic:
        length = norm(at.step)
        product, matrix = self.polynomial.hessian(at.step)
        shift = self.sigma * length ** (self.power - 2)
        radial = xp.sqrt((self.power - 2) * shift) * linalg.quotient(at.step, length)
        root = self.polynomial.root
        if matrix is not None:
            added = shift * xp.eye(radial.size, dtype=radial.dtype) + xp.outer(radial, radial)
            matrix, root = matrix + added, root and root._replace(remainder=root.remainder + added)
        return Quadratic(
            at.gradient, lambda v: product(v) + shift * v + radial * dot(radial, v), matrix, root
        )


def backtrack(
    model: Model,
    start: Sample,
    base: Array,
    direction: Array,
    fraction: float,
    landing: Array | float = 0.0,
) -> tuple[Sample, Array, Array]:
    """Shorten t until P(base + t·direction) gains `fraction` of its linear decrease.

    The search does not skip t = `landing`. Returns the sample, t (0 on failure) and the count.
    """
    noise = 0 if model.region is None else model.region.noise(start.step, start.gradient)

    def attempt(carry: tuple[Sample, Array, Array, Array]) -> tuple[Sample, Array, Array, Array]:
        _, longer, count, _ = carry
        t = xp.where(longer > landing, xp.maximum(longer / 2, landing), longer / 2)
        sample = model.sample(base + t * direction)
        linear = xp.minimum(dot(start.gradient, sample.step - start.step), 0)
        slack = noise + Precision.of(t).rounding * xp.abs(start.value)
        return sample, t, count + 1, sample.value <= start.value + fraction * linear + slack

    sample, t, count, found = while_loop(
        lambda carry: ~carry[3] & (carry[2] < MOST_BACKTRACKS),
        attempt,
        (start, xp.full_like(start.value, 2), xp.int32(0), xp.array(False)),
    )
    return select(found, sample, start), found * t, count


def _on_box_face(quadratic: Quadratic, free: Array) -> Quadratic:
    matrix, root = quadratic.matrix, quadratic.root
    return quadratic._replace(
        gradient=free * quadratic.gradient,
        matrix=None if matrix is None else matrix * (free[:, None] & free),
        root=root and Root(root.rows, root.weights * free, root.remainder * (free[:, None] & free)),
        restrict=lambda vector: free * vector,
    )


def _on_projected_face(
    quadratic: Quadratic, region: Projected, outside: Array, stride: Array
) -> Quadratic:
    """The model as a function of w in P(outside + w), to second order."""
    derivative = region.derivative(outside)

    def product(vector: Array) -> Array:
        tangent = derivative(vector)
        # The second term is the set's own curvature, weighted by its multiplier.
        return derivative(quadratic.product(tangent) + (vector - tangent) / stride)

    matrix = None if quadratic.matrix is None else linalg.as_matrix(product, outside)
    if matrix is not None:  # Directions off the face get curvature, so that rounding finds none.
        off = linalg.as_matrix(lambda vector: vector - derivative(vector), outside)
        size = linalg.largest(matrix) + linalg.largest(off) / stride
        margin = 16 * Precision.of(matrix).rounding * size
        matrix = matrix + xp.eye(outside.size, dtype=matrix.dtype) * margin
    return Quadratic(derivative(quadratic.gradient), product, matrix)


def _first_bound(box: Bounds, step: Array, direction: Array) -> Array:
    """The t at which step + t·direction first meets a bound that it is not already on."""
    room = xp.where(direction > 0, box.upper - step, box.lower - step) / direction
    first = xp.min(xp.where(room > 0, room, xp.inf)) * (1 + 2 * Precision.of(step).rounding)
    return xp.where(first < 1, first, 0)


class _Round(NamedTuple):
    at: Sample
    sigma: Array
    light: Array
    work: Array
    remaining: Array
    memory: Any


def descend(
    model: Model,
    solver: Subproblem,
    request: Request,
    memory: Any,
    *,
    start: Sample,
    enough: Callable[[Sample], Array],
    rounds: int,
) -> tuple[Step, Any]:
    """Lower the model from `start` until `enough` holds after a full, unobstructed step."""
    region, power = model.region, model.power
    cost = 0 if solver.dense else 1

    def improve(last: _Round) -> _Round:
        at, first = last.at, last.remaining == rounds
        probe, base, samples = request.probe & first, at.step, 0
        if isinstance(region, Projected):  # A projected-gradient step finds the face.
            stride = region.stride(at.step, at.gradient)
            moved, t, samples = backtrack(model, at, base, -stride * at.gradient, 0.1)
            stride = stride * xp.where(t > 0, t, 1)
            base, at = base - stride * at.gradient * (t > 0), moved
            quadratic = _on_projected_face(model.quadratic(at), region, base, stride)
        else:
            quadratic = model.quadratic(at)
            if isinstance(region, Bounds):
                quadratic = _on_box_face(quadratic, ~region.blocked(at.step, at.gradient))

        inner = Request(last.sigma, request.forcing, probe, xp.array(False), request.wanted)
        proposal, memory = solver.solve(quadratic, inner, last.memory)
        direction, landing, unobstructed = quadratic.restrict(proposal.vector), 0.0, True
        if region is not None:  # Negative curvature has no sign: take the one with more room.
            ahead, behind = (region.project(base + way * direction) - at.step for way in (1, -1))
            direction = xp.where(probe & (norm(behind) > 2 * norm(ahead)), -direction, direction)
        if isinstance(region, Bounds):
            landing = _first_bound(region, base, direction)
            unobstructed = xp.all(region.project(base + direction) == base + direction)
        sample, t, count = backtrack(model, at, base, direction, 1e-4, landing)

        full = (t == 1) & unobstructed
        stuck = ~xp.any(sample.step != last.at.step)
        done = stuck | (full & enough(sample)) | probe
        # The inner weight follows the search: down after a full step, up after a short one.
        sigma = last.sigma * xp.where(t == 1, 0.1, xp.where(t == landing, 1, 4))
        light = proposal.light & (full | (proposal.norm == 0) | ~xp.any(model.unblocked(sample)))
        work = proposal.work.plus(Work(products=cost * (samples + count), inner_steps=1))
        remaining = xp.where(done, 0, last.remaining - 1)
        return _Round(sample, sigma, light, last.work + work.stacked(), remaining, memory)

    # The cubic weight that gives a gradient step the length that the model's own weight does.
    reach = (norm(model.unblocked(model.origin())) / model.sigma) ** (1 / (power - 1))
    measured = power != 3 and model.polynomial.order > 1
    if measured:
        curvature = norm(model.polynomial.contractions(_unit(start.gradient))[0])
        reach = xp.maximum(reach, (curvature / model.sigma) ** (1 / (power - 2)) * request.probe)
    sigma = model.sigma * xp.where(reach > 0, reach, 1) ** (power - 3)
    work, remaining = Work(products=cost * measured).stacked(), xp.int32(rounds) * request.wanted
    begin = _Round(start, sigma, xp.array(False), work, remaining, memory)
    end = while_loop(lambda last: last.remaining > 0, improve, begin)
    return summarize(model, end.at, end.light, Work(*end.work)), end.memory


def _unit(like: Array) -> Array:
    vector = linalg.generic_vector(like.size, like.dtype)
    return vector / norm(vector)


def summarize(model: Model, at: Sample, light: Array, work: Work) -> Step:
    length = norm(at.step)
    slope, decrease = dot(model.polynomial.gradient, at.step), model.penalty(length) - at.value
    noise = (
        0 if model.region is None else model.region.noise(0 * at.step, model.polynomial.gradient)
    )
    # As for a cubic step: σ must account for under half of the slope.
    light = light & (2 * model.power * model.penalty(length) <= noise - slope)
    return Step(at.step, length, slope, decrease, light, work.products, at.terms).costing(work)
