"""The barrier problem's quadratic model at the current point, in the units of its `Scaling`."""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Matrices
from arcjax._src.linalg import Operator, dot, norm
from arcjax._src.linalg.matrices import Products
from arcjax._src.methods.ssarcqk.point import Point, Setting


class Noise(NamedTuple):
    """What rounding leaves at a point."""

    objective: Array
    violation: Array


class Model(NamedTuple):
    """Vectors are in w = (x, slacks), and the matrices in x alone."""

    matrices: Matrices
    scale: Array
    gradient: Array  # of f, or 0 while restoring
    lagrangian: Array  # its gradient, without the bounds' terms
    barrier_gradient: Array  # for μ = 1
    barrier_hessian: Array  # its diagonal
    residuals: Array
    multipliers: Array
    curvature: Array  # the size of a typical row of the Hessian
    terms: Array  # the size of each constraint's terms
    forces: Array  # the size of the constraints' terms in each entry of the gradient, in x
    noise: Noise
    blur: Array  # what rounding x does to the Lagrangian, which no constant in f can raise
    remainder: Operator  # the constraints' second-order term, for a step in x
    restoring: Array  # 1 or 0
    size: int
    equalities: int

    def push(self, step: Array) -> Array:
        slacks = xp.pad(step[self.size :], (self.equalities, 0))
        return self.matrices.jacobian.push(step[: self.size]) - slacks

    def pull(self, weights: Array) -> Array:
        return xp.concatenate([self.matrices.jacobian.pull(weights), -weights[self.equalities :]])

    def bend(self, step: Array) -> Array:
        """sᵀHs, without the barrier."""
        return dot(step[: self.size], self.matrices.hessian.push(step[: self.size]))

    def energy(self, step: Array, bend: Array) -> Array:
        """The model's second derivative along a step with this `bend`."""
        squares = self.restoring * xp.sum(self.push(step) ** 2)
        return bend + dot(self.barrier_hessian * step, step) + squares


def model_at(setting: Setting, point: Point, matrices: Matrices) -> Model:
    form = setting.form
    barrier = setting.barrier
    precision = setting.precision
    scaling = point.scaling
    pairs = point.iterate.pairs
    x, weight, multipliers = setting.lagrangian(point)
    scale = setting.scale(scaling)
    columns = scale[: form.size]
    multipliers = multipliers * scaling.rows
    hessian = matrices.hessian.scaled(columns, columns)
    jacobian = matrices.jacobian.scaled(1 / scaling.rows, columns)
    if isinstance(hessian, Products):
        image = hessian.push(linalg.generic_signs(columns, 0))
        curvature = linalg.finite_or_zero(xp.mean(xp.abs(image)))
    else:
        curvature = xp.mean(hessian.row_norms(xp.ones_like(columns)))

    terms = matrices.jacobian.row_norms(xp.abs(x) + precision.coarse * columns) / scaling.rows
    slopes = dot(xp.abs(point.at.gradient), xp.abs(x)) / scaling.objective
    rounded = 2 * precision.rounding * (slopes + dot(xp.abs(multipliers), terms))
    in_objective = precision.noise(point.at.value) / scaling.objective + rounded

    def remainder(step: Array) -> Array:
        if form.problem.linear_constraints:
            return 0 * terms
        bend = form.problem.oracle.constraints_along(x, columns * step)
        return linalg.finite_or_zero(bend / scaling.rows / 2)

    # The gaps are scaled first, since the plain curvature could overflow.
    scaled_pairs = pairs._replace(gaps=pairs.gaps / (scale + ~barrier.free))
    return Model(
        Matrices(hessian, jacobian),
        scale,
        gradient=form.join(point.at.gradient * columns * weight),
        lagrangian=form.join(point.at.lagrangian * columns, multipliers[form.equalities :]),
        barrier_gradient=scale
        * barrier.gradient(pairs.gaps, form.join(scaling.first_variables, xp.inf)),
        barrier_hessian=scale * barrier.curvature(scaled_pairs),
        residuals=setting.residuals(point),
        multipliers=multipliers,
        curvature=curvature,
        terms=terms,
        forces=jacobian.column_norms(multipliers),
        noise=Noise(in_objective, 2 * precision.rounding * norm(terms)),
        blur=rounded,
        remainder=remainder,
        restoring=(~point.optimizing).astype(x.dtype),
        size=form.size,
        equalities=form.equalities,
    )
