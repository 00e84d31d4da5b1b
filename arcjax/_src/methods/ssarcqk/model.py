"""The barrier problem's quadratic model at the current point, in the `Units`."""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Matrices
from arcjax._src.linalg import Operator, dot
from arcjax._src.linalg.matrices import Products
from arcjax._src.methods.ssarcqk.state import Setting, State


class Model(NamedTuple):
    """Vectors are in w = (x, slacks), and the matrices in x alone."""

    matrices: Matrices
    scale: Array
    gradient: Array  # of f, or 0 while restoring
    lagrangian: Array  # its gradient, without the bounds' terms
    barrier: Array  # its gradient, for μ = 1
    stiffness: Array  # the barrier's Hessian
    residuals: Array
    multipliers: Array
    curvature: Array  # the size of a typical row of the Hessian
    remainder: Operator  # the constraints' second-order term, for a step in x
    restoring: Array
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
        return bend + dot(self.stiffness * step, step) + squares


def model_at(setting: Setting, state: State) -> Model:
    matrices = setting.matrices(state)
    form, barrier, units, pairs = setting.form, setting.barrier, state.units, state.iterate.pairs
    scale, (_, weight, multipliers) = setting.scale(units), setting.lagrangian(state, state.iterate)
    columns, multipliers = scale[: form.size], multipliers * units.rows
    hessian = matrices.hessian.scaled(columns, columns)
    jacobian = matrices.jacobian.scaled(1 / units.rows, columns)
    gradient = form.join(state.at.gradient * columns * weight)
    if isinstance(hessian, Products):
        image = hessian.push(linalg.generic_signs(columns, 0))
        curvature = linalg.finite_or_zero(xp.mean(xp.abs(image)))
    else:
        curvature = xp.mean(hessian.row_norms(xp.ones_like(columns)))

    def remainder(step: Array) -> Array:
        x = state.iterate.w[: form.size]
        bend = form.problem.oracle.constraints_along(x, columns * step)
        return linalg.finite_or_zero(bend / units.rows / 2)

    return Model(
        Matrices(hessian, jacobian),
        scale,
        gradient,
        form.join(state.at.lagrangian * columns, multipliers[form.equalities :]),
        scale * barrier.gradient(pairs.gaps, form.join(units.first_variables, xp.inf)),
        barrier.curvature(pairs._replace(gaps=pairs.gaps / xp.where(barrier.free, scale, 1)))
        * scale,
        setting.residuals(state),
        multipliers,
        curvature,
        remainder,
        state.controls.restoring,
        form.size,
        form.equalities,
    )
