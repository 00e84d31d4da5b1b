"""What the iteration knows of its problem, and what it carries from step to step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.domains import Bounds
from arcjax._src.kernels.linalg import largest, norm
from arcjax._src.kernels.normals import Jacobian
from arcjax._src.methods.base import Judged
from arcjax._src.methods.ssarcqk import stopping
from arcjax._src.methods.ssarcqk.barrier import Barrier, Pairs
from arcjax._src.parts.slacks import Slacked
from arcjax._src.subproblems.base import Subproblem


class Point(NamedTuple):
    w: Array
    value: Array
    gradient: Array
    values: Array  # of the constraints, with their relaxation and without slacks
    pairs: Pairs


class Proposal(NamedTuple):
    w: Array
    pairs: Pairs
    predicted: Array
    noise: Array  # in the merit function
    length: Array
    share: Array  # of the step that the bounds allowed
    dual_share: Array
    gain: Array  # the share of the violation that the step should remove
    sigma: Array
    newton: Array  # neither the radius nor σ shaped the step
    light: Array  # and nor did the barrier
    escaping: Array


class Controls(NamedTuple):
    """What adapts from step to step, and what `resume=` carries. Flags are 0 or 1."""

    radius: Array  # the length that σ and the vertical step are set for
    curvature: Array  # a typical one; a barrier that is stiffer marks an active bound
    hessian_size: Array
    barrier: Array  # its weight
    shelved_barrier: Array  # that weight, while feasibility is restored
    first_barrier: Array
    penalty: Array
    row_sizes: Array
    relaxation: Array  # added to each inequality, so that the feasible set has an interior
    farthest: Array
    first_length: Array
    ceiling: Array  # on the weighted violation
    abyss: Array  # a value of f so low that it shows f to be unbounded
    restoring: Array
    uniform: Array  # the rows have one weight, since no step helps under their own
    crawl: Array  # steps in a row that promised to remove little of the violation
    reference: Array  # the violation when restoration began
    factored: Array

    @property
    def optimizing(self) -> Array:
        return self.restoring == 0

    @property
    def weights(self) -> Array:
        return 1 / jnp.where(self.uniform > 0, largest(self.row_sizes), self.row_sizes)


class State(NamedTuple):
    status: Array
    point: Point
    proposal: Proposal
    controls: Controls
    multipliers: Array
    held: Array  # the multipliers of active bounds
    optimality: Array
    error: Array  # in all optimality conditions, in the gradient's units
    evidence: stopping.Evidence
    escapes: Array
    settled: Array  # no step of the present kind lowers the violation
    fresh: Array
    wary: Array  # the certificate has refused a point
    resumed: Array
    memory: Any
    last: Judged


class Setting:
    def __init__(self, form: Slacked, solver: Subproblem, x: Array) -> None:
        self.form, self.problem, self.solver = form, form.problem, solver
        self.precision = form.problem.precision
        box = form.domain()
        assert box is None or isinstance(box, Bounds)
        sides = 2 if self.problem.domain is not None else int(box is not None)
        self.barrier = Barrier(box, sides, form.join(x))
        self.sparse = None if solver.dense else form.sparsity()

    def length(self, point: Point) -> Array:
        """A distance over which the problem may change. It only sets first guesses."""
        return jnp.maximum(largest(point.w[: self.form.size]), 1)

    def sizes(self, state: State) -> Array:
        """The sizes of w's entries, with a floor for those near zero."""
        w, count, controls = state.point.w, self.form.size, state.controls
        x = jnp.abs(w[:count])
        # A variable that has run far off must not loosen the tests on the others.
        most = x + self.precision.coarse * controls.first_length
        return self.form.join(
            jnp.minimum(stopping.sizes(x, controls.farthest, self.precision), most), w[count:]
        )

    def rounding(self, state: State, jacobian: Jacobian) -> Array:
        """In each constraint, with a floor from the start for those whose terms all vanish."""
        controls = state.controls
        start = controls.row_sizes * jnp.minimum(controls.farthest, controls.first_length)
        terms = jacobian.row_norms(self.sizes(state)) + self.precision.coarse * start
        return self.precision.eps * terms

    def infeasibility(self, point: Point, controls: Controls) -> Array:
        return norm(controls.weights * self.form.residuals(point.values, point.w))

    def violation(self, state: State) -> Array:
        return self.form.violation(state.point.values - state.controls.relaxation)

    def within(self, point: Point, rounding: Array, share: float) -> Array:
        """Whether each constraint holds to this share of the size of its terms."""
        allowed = 4 * share / self.precision.eps * rounding
        return jnp.all(jnp.abs(self.form.shortfalls(point.values)) <= allowed)
