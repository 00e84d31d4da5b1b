"""The KKT conditions at a point of a two-phase method, and the scales that they are judged by."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.linalg import dot, largest, norm
from arcjax._src.linalg.least_norm import minres
from arcjax._src.linalg.matrices import jacobian_of
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.units import FLAT_ROW, filled, first_sizes


class Scales(NamedTuple):
    """The variables' units, and in those the sizes of the gradients of f and of each constraint."""

    objective: Array
    rows: Array
    variables: Array

    def units(self, form: Slacked) -> Array:
        return form.join(self.variables, self.rows[form.equalities :])

    def length(self, w: Array) -> Array:
        """x's size."""
        return largest(w[: self.variables.size] / self.variables)


class Test(NamedTuple):
    multipliers: Array
    held: Array  # the part of the Lagrangian's gradient that the set holds back
    residual: Array  # π_Λ
    optimality: Array  # π_Λ/‖(y, 1)‖, high-order (3.27)
    unblocked: Array  # the size of the rest of that gradient, in the units of ∇f
    rounding: Array  # what rounding x does to ∇f


def untested(form: Slacked, w: Array) -> Test:
    zero = jnp.zeros((), w.dtype)
    return Test(jnp.zeros(form.rows, w.dtype), jnp.zeros_like(w), zero, zero, zero, zero)


def _gradient(form: Slacked, w: Array) -> Array:
    return form.join(jax.grad(form.problem.objective)(w[: form.size]))


def measure_scales(form: Slacked, w: Array, old: Scales) -> Scales:
    """A scale falls at most tenfold at a time, since a gradient may vanish at the solution."""
    value, variables = jnp.abs(form.problem.objective(w[: form.size])), old.variables
    length = jnp.maximum(old.length(w), 1)
    rows = form.jacobian(w, form.small).row_norms(form.join(variables))
    flat = FLAT_ROW * jnp.abs(form.constraints(w)) / length
    rows = jnp.maximum(jnp.maximum(rows, old.rows / 10), flat)
    objective = jnp.maximum(norm(_gradient(form, w) * form.join(variables)), old.objective / 10)
    objective = jnp.where(objective > 0, objective, jnp.where(value > 0, value, 1) / length)
    return Scales(objective, jnp.where(rows > 0, rows, 1), variables)


def guessed_sizes(form: Slacked, x: Array) -> Array:
    problem = form.problem
    jacobian = jacobian_of(problem.constraints, x, form.small)
    objective = *jax.value_and_grad(problem.objective)(x), None
    sizes = first_sizes(x, problem.domain, objective, problem.constraints(x), jacobian)
    return filled(sizes, jnp.ones_like(x))


def _strides(form: Slacked, w: Array, scales: Scales) -> tuple[Array, Array]:
    """The units of w's entries, and steps along ∇L that reach only the bounds that are near."""
    size, units = scales.length(w), scales.units(form)
    near = form.problem.precision.nearness * jnp.where(size > 0, size, 1)
    return units, near * (units / scales.objective) * units


def at_multipliers(form: Slacked, w: Array, multipliers: Array, scales: Scales) -> Test:
    domain, gradient = form.domain(), _gradient(form, w)
    lagrangian = gradient - form.jacobian(w, False).pull(multipliers)
    units, strides = _strides(form, w, scales)
    held, unblocked, residual = jnp.zeros_like(w), lagrangian, norm(lagrangian)
    if domain is not None:
        outside = w - strides * lagrangian
        held = jnp.where(domain.project(outside) != outside, lagrangian, 0)
        unblocked = domain.displacement(w, -strides * lagrangian) / strides
        residual = norm(domain.displacement(w, -lagrangian))
    optimality = residual / jnp.sqrt(1 + dot(multipliers, multipliers))
    return Test(multipliers, held, residual, optimality, norm(units * unblocked), 0 * residual)


def at_best_multipliers(form: Slacked, w: Array, guess: Array, scales: Scales) -> Test:
    """The test with `guess` corrected by least squares, as rounding in f − t spoils it."""
    domain, jacobian, precision = form.domain(), form.jacobian(w, False), form.problem.precision
    push, pull = jacobian.push, jacobian.pull
    gradient, change = autodiff.linearize(lambda y: _gradient(form, y), w)
    lagrangian, (units, strides) = gradient - pull(guess), _strides(form, w, scales)
    outside = w - strides * lagrangian
    face = linalg.identity if domain is None else autodiff.linearize(domain.project, outside)[1]

    def image(vector: Array) -> Array:
        return push(units * (units * face(vector))) / scales.rows

    correction = minres(lambda y: image(pull(y / scales.rows)), image(lagrangian), precision)
    test = at_multipliers(form, w, guess + linalg.finite_or_zero(correction) / scales.rows, scales)
    wobble = change(w * linalg.generic_vector(w.size, w.dtype))
    return test._replace(rounding=precision.eps * linalg.finite_or_zero(norm(units * wobble)))


def stationary(test: Test, scales: Scales, accuracy: Array | float) -> Array:
    return test.unblocked <= accuracy * scales.objective + 1e3 * test.rounding


def infeasibility(form: Slacked, w: Array, lengths: Array) -> Array:
    """The worst violation, beside the size of its constraint's terms."""
    x = w[: form.size]
    sizes = form.join(jnp.abs(x) + form.problem.precision.coarse * lengths)
    shortfalls = jnp.abs(form.shortfalls(form.problem.constraints(x)))
    terms = form.jacobian(w, form.small).row_norms(sizes)
    return largest(jnp.where(shortfalls > 0, shortfalls / terms, 0))
