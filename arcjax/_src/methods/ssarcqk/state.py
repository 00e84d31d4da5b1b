"""What the iteration knows of its problem, and what it carries from step to step."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Judged
from arcjax._src.core.problem import Goal
from arcjax._src.kkt.base import Algebra, Evaluation, Matrices
from arcjax._src.linalg import norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.ssarcqk.barrier import Barrier, Pairs
from arcjax._src.subproblems.lanczos import Lanczos

# Inequalities are widened by this many μ. A set with no interior then has one, and multipliers
# below the reciprocal (Hinder and Ye, 2018). Where they are smaller anyway, iterates stay feasible.
RELAXATION = 1e-3


class Iterate(NamedTuple):
    """Multipliers are for f in its unit. An inequality's multiplier is its slack's dual."""

    w: Array
    multipliers: Array  # of the equalities
    pairs: Pairs


class Units(NamedTuple):
    sizes: Array  # the largest |x| so far, or a guess at it
    variables: Array
    first_variables: Array
    rows: Array
    objective: Array


class Controls(NamedTuple):
    """What adapts at each step, in the `Units` and in a checkpoint's order. Flags are 0 or 1."""

    sigma: Array
    radius: Array  # the longest vertical or horizontal step
    shift: Array  # the first λ to try
    deficit: Array  # the last λ that negative curvature called for
    barrier: Array  # its weight μ
    funnel: Array  # the most violation that a step may leave
    record: Array  # the least f at which restoration has begun
    forgetting: Array  # the share of the multipliers that the next step finds anew
    restoring: Array
    uniform: Array  # the rows have one unit, since no step helps under their own
    shelved_barrier: Array  # μ, while feasibility is restored
    milestone: Array  # the violation when it last fell clearly, or when restoration began
    milestone_force: Array  # the multipliers' size then


class Progress(NamedTuple):
    """Of the last steps, in one phase."""

    rejections: Array  # in a row
    crawl: Array  # steps toward feasibility since the milestone
    idle: Array  # steps in a row that gained nothing that can be seen
    escapes: Array  # tries along negative curvature
    cuts: Array  # steps that the bounds cut short, since μ changed
    rises: Array  # of μ
    motion: Array  # the last accepted step's largest entry
    error: Array  # what it should have left of x's error, if it was Newton's
    decrement: Array  # its square in the model's norm


class Proposal(NamedTuple):
    iterate: Iterate
    share: Array  # of the step, that the bounds let it take
    length: Array
    reach: Array  # the longer of its vertical and horizontal parts
    motion: Array
    shift: Array
    stiffness: Array  # of the model along the step, without the barrier
    decrease: Array  # predicted in the phase's objective, with the barrier
    energy: Array  # predicted in the Lagrangian
    violation: Array  # that the linearized constraints leave
    worth: Array  # of the present violation, to the multipliers
    multipliers: Array  # Newton's estimates for all rows, in the `Units`
    optimizes: Array  # it is meant to lower the objective, more than the violation
    newton: Array  # nothing but the quadratic model shaped it
    capped: Array  # the vertical step's multipliers were cut
    escaping: Array

    @staticmethod
    def blank(iterate: Iterate, rows: Array) -> "Proposal":
        flags = ("optimizes", "newton", "capped", "escaping")
        fields: dict[str, Any] = dict.fromkeys(Proposal._fields, xp.zeros((), rows.dtype))
        fields = fields | dict.fromkeys(flags, xp.array(False))
        return Proposal(**fields)._replace(iterate=iterate, multipliers=rows)


class Noise(NamedTuple):
    """What rounding leaves at a point."""

    objective: Array
    violation: Array
    terms: Array  # the size of each constraint's


class Fallback(NamedTuple):
    """The least infeasible point so far."""

    w: Array
    gaps: Array
    shortfalls: Array


class Pass(enum.IntEnum):
    """What a pass does with its trial point."""

    SURVEY = 0  # finds x's units, by which the start is moved off its bounds
    START = 1
    RESUME = 2
    TAKE = 3  # evaluates the point again, for a new phase
    JUDGE = 4


class State(NamedTuple):
    status: Array
    kind: Array  # of the next pass
    iterate: Iterate
    at: Evaluation
    proposal: Proposal
    units: Units
    controls: Controls
    progress: Progress
    noise: Noise
    fallback: Fallback
    optimality: Array
    last: Judged
    warm: Array | None  # if the solve is resumed: see `warm_start.counted`

    @property
    def optimizing(self) -> Array:
        return self.controls.restoring == 0


@dataclasses.dataclass(frozen=True)
class Setting:
    form: Slacked
    barrier: Barrier
    algebra: Algebra
    lanczos: Lanczos
    goal: Goal

    @property
    def precision(self) -> Precision:
        return self.form.problem.precision

    def multipliers(self, iterate: Iterate) -> Array:
        if not self.form.slacks:
            return iterate.multipliers
        return xp.concatenate([iterate.multipliers, iterate.pairs.duals[0, self.form.size :]])

    def lagrangian(self, state: State, iterate: Iterate) -> tuple[Array, Array, Array]:
        """x, f's weight and the multipliers."""
        weight = state.optimizing / state.units.objective
        return iterate.w[: self.form.size], weight, self.multipliers(iterate)

    def matrices(self, state: State) -> Matrices:
        return self.algebra.matrices(state.at, *self.lagrangian(state, state.iterate))

    def scale(self, units: Units) -> Array:
        """The unit of each entry of w, and 0 for one that is fixed."""
        return self.barrier.free * self.form.join(
            units.variables, units.rows[self.form.equalities :]
        )

    def relaxed(self, state: State, values: Array) -> Array:
        """The constraints' values, with the inequalities widened in proportion to μ."""
        if not self.form.slacks:
            return values
        inequality = np.arange(self.form.rows) >= self.form.equalities
        return values + inequality * (RELAXATION * state.controls.barrier * state.units.rows)

    def residuals(self, state: State) -> Array:
        values = self.relaxed(state, state.at.values)
        return self.form.residuals(values, state.iterate.w) / state.units.rows

    def infeasibility(self, state: State) -> Array:
        return norm(self.residuals(state))

    def within(self, state: State, share: float) -> Array:
        """Whether each constraint holds to this share of its terms."""
        return xp.all(xp.abs(self.form.shortfalls(state.at.values)) <= share * state.noise.terms)

    def feasible(self, state: State) -> Array:
        if self.goal.feasibility is None:
            return self.within(state, self.precision.accuracy)
        return self.form.violation(state.at.values) <= self.goal.feasibility


def no_progress(zero: Array) -> Progress:
    none, far = xp.int32(0), zero + xp.inf
    return Progress(none, none, none, none, none, none, far, far, far)
