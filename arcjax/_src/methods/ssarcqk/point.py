"""A problem as the interior method sees it, and the point that all its parts read."""

import dataclasses
import enum
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import cond
from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Goal
from arcjax._src.kkt.base import Algebra, Evaluation, Matrices
from arcjax._src.linalg import norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.ssarcqk.barrier import Barrier, Pairs
from arcjax._src.methods.ssarcqk.scaling import Scaling
from arcjax._src.subproblems.lanczos import Lanczos


class Pass(enum.IntEnum):
    """What a pass does with its trial point."""

    SURVEY = 0  # guesses x's sizes, by which the start is moved off its bounds
    START = 1
    WIDER = 2  # starts again, farther from the bounds
    WIDEST = 3
    RESUME = 4
    TAKE = 5  # evaluates the point again, for a new phase
    JUDGE = 6


class Phase(enum.IntEnum):
    OPTIMIZING = 0
    RESTORING = 1
    RESTORING_UNIFORMLY = 2  # with one unit for all rows, since no step helped under their own


class Iterate(NamedTuple):
    """Multipliers are for f in its unit. An inequality's multiplier is its slack's dual."""

    w: Array  # x and the slacks
    multipliers: Array  # of the equalities
    pairs: Pairs


class Point(NamedTuple):
    iterate: Iterate
    at: Evaluation
    scaling: Scaling
    phase: Array

    @property
    def optimizing(self) -> Array:
        return self.phase == Phase.OPTIMIZING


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

    def x(self, point: Point) -> Array:
        return point.iterate.w[: self.form.size]

    def multipliers(self, iterate: Iterate) -> Array:
        if not self.form.slacks:
            return iterate.multipliers
        return xp.concatenate([iterate.multipliers, iterate.pairs.duals[0, self.form.size :]])

    def lagrangian(self, point: Point) -> tuple[Array, Array, Array]:
        """x, f's weight and the multipliers."""
        weight = point.optimizing / point.scaling.objective
        return self.x(point), weight, self.multipliers(point.iterate)

    def evaluated(self, point: Point, iterate: Iterate, forms_matrices: Array | bool) -> Point:
        """The point at another iterate. It keeps its matrices unless it `forms_matrices`."""
        point = point._replace(iterate=iterate)
        arguments = self.lagrangian(point)
        whole = lambda: self.algebra.evaluate(*arguments)
        if forms_matrices is True:
            return point._replace(at=whole())
        at = self.form.problem.oracle.lagrangian(*arguments)
        stored = lambda evaluation: (evaluation.hessian, evaluation.jacobian)
        matrices = cond(forms_matrices, lambda: stored(whole()), lambda: stored(point.at))
        return point._replace(at=Evaluation(*at, *matrices))

    def matrices(self, point: Point) -> Matrices:
        return self.algebra.matrices(point.at, *self.lagrangian(point))

    def scale(self, scaling: Scaling) -> Array:
        """The unit of each entry of w, and 0 for one that is fixed."""
        slacks = scaling.rows[self.form.equalities :]
        return self.barrier.free * self.form.join(scaling.variables, slacks)

    def residuals(self, point: Point) -> Array:
        return self.form.residuals(point.at.values, point.iterate.w) / point.scaling.rows

    def infeasibility(self, point: Point) -> Array:
        return norm(self.residuals(point))
