"""The KKT conditions at a point of a two-phase method, and the scales that they are judged by."""

from typing import NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src import linalg
from arcjax._src.backend import autodiff
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, largest, norm
from arcjax._src.linalg.least_norm import minres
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
    zero = xp.zeros((), w.dtype)
    return Test(xp.zeros(form.rows, w.dtype), xp.zeros_like(w), zero, zero, zero, zero)


def _gradient(form: Slacked, w: Array) -> Array:
    return form.join(form.problem.oracle.gradient(w[: form.size]))


def measure_scales(form: Slacked, w: Array, old: Scales) -> Scales:
    """A scale falls at most tenfold at a time, since a gradient may vanish at the solution."""
    value, variables = xp.abs(form.problem.oracle.objective(w[: form.size])), old.variables
    length = xp.maximum(old.length(w), 1)
    rows = form.jacobian(w, form.small).row_norms(form.join(variables))
    flat = FLAT_ROW * xp.abs(form.constraints(w)) / length
    rows = xp.maximum(xp.maximum(rows, old.rows / 10), flat)
    objective = xp.maximum(norm(_gradient(form, w) * form.join(variables)), old.objective / 10)
    objective = xp.where(objective > 0, objective, xp.where(value > 0, value, 1) / length)
    return Scales(objective, xp.where(rows > 0, rows, 1), variables)


def guessed_sizes(form: Slacked, x: Array) -> Array:
    problem = form.problem
    jacobian = problem.oracle.constraint_jacobian(x, form.small)
    point = problem.oracle.first_order(x)
    objective = point.value, point.gradient, None
    sizes = first_sizes(x, problem.domain, objective, problem.oracle.constraints(x), jacobian)
    return filled(sizes, xp.ones_like(x))


def _strides(form: Slacked, w: Array, scales: Scales) -> tuple[Array, Array]:
    """The units of w's entries, and steps along ∇L that reach only the bounds that are near."""
    size, units = scales.length(w), scales.units(form)
    near = form.problem.precision.nearness * xp.where(size > 0, size, 1)
    return units, near * (units / scales.objective) * units


def at_multipliers(form: Slacked, w: Array, multipliers: Array, scales: Scales) -> Test:
    domain, gradient = form.domain(), _gradient(form, w)
    lagrangian = gradient - form.jacobian(w, False).pull(multipliers)
    units, strides = _strides(form, w, scales)
    held, unblocked, residual = xp.zeros_like(w), lagrangian, norm(lagrangian)
    if domain is not None:
        outside = w - strides * lagrangian
        held = xp.where(domain.project(outside) != outside, lagrangian, 0)
        unblocked = domain.displacement(w, -strides * lagrangian) / strides
        residual = norm(domain.displacement(w, -lagrangian))
    optimality = residual / xp.sqrt(1 + dot(multipliers, multipliers))
    return Test(multipliers, held, residual, optimality, norm(units * unblocked), 0 * residual)


def at_best_multipliers(form: Slacked, w: Array, guess: Array, scales: Scales) -> Test:
    """The test with `guess` corrected by least squares, as rounding in f − t spoils it."""
    domain, jacobian, precision = form.domain(), form.jacobian(w, False), form.problem.precision
    push, pull = jacobian.push, jacobian.pull
    gradient, change = autodiff.linearize(Partial(_gradient, form), w)
    lagrangian, (units, strides) = gradient - pull(guess), _strides(form, w, scales)
    outside = w - strides * lagrangian
    face = linalg.identity if domain is None else domain.derivative(outside)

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
    sizes = form.join(xp.abs(x) + form.problem.precision.coarse * lengths)
    shortfalls = xp.abs(form.shortfalls(form.problem.oracle.constraints(x)))
    terms = form.jacobian(w, form.small).row_norms(sizes)
    return largest(xp.where(shortfalls > 0, shortfalls / terms, 0))
