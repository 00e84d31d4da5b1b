"""When optimizing steps jam, the same steps lower ½‖c‖² until the violation has fallen tenfold."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.infeasibility import Weighting
from arcjax._src.linalg import largest, norm
from arcjax._src.methods.ssarcqk.barrier import MARGIN
from arcjax._src.methods.ssarcqk.funnel import NARROWING
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.point import Iterate, Phase, Point, Setting
from arcjax._src.methods.ssarcqk.trial import Outcome, Prediction

# Restoration begins after this many rejections, or steps with no milestone, or once the multipliers
# have grown by this factor since one. It ends at this share of the violation.
PATIENCE = 8
BLOW_UP = 1e3
RESTORED = 0.1


class Milestone(NamedTuple):
    """Where the violation last fell clearly, or where restoration began."""

    violation: Array
    force: Array  # the multipliers' size there
    steps: Array  # since then

    @staticmethod
    def at(violation: Array) -> "Milestone":
        return Milestone(violation, xp.full_like(violation, xp.inf), xp.int32(0))

    def after(self, prediction: Prediction, outcome: Outcome) -> "Milestone":
        """After an optimizing step has been taken."""
        is_passed = (outcome.after <= NARROWING * self.violation) | prediction.is_f_type
        passed = Milestone(outcome.after, outcome.force + 1, 0 * self.steps)
        return select(is_passed, passed, self._replace(steps=self.steps + 1))

    def is_jammed(self, model: Model, rejections: Array) -> Array:
        is_slow = xp.maximum(rejections, self.steps) >= PATIENCE
        return is_slow | (self.steps > 0) & (norm(model.multipliers) > BLOW_UP * self.force)


class Nearest(NamedTuple):
    """The least infeasible point so far."""

    w: Array
    shortfalls: Array

    @staticmethod
    def of(setting: Setting, point: Point) -> "Nearest":
        return Nearest(point.iterate.w, setting.form.shortfalls(point.at.values))

    def violation(self, point: Point) -> Array:
        """In the rows' units at that point."""
        return norm(self.shortfalls / point.scaling.rows)

    def or_point(self, setting: Setting, point: Point, starts: Array) -> "Nearest":
        here = Nearest.of(setting, point)
        return select(starts | (here.violation(point) <= self.violation(point)), here, self)

    def is_much_nearer(self, setting: Setting, point: Point) -> Array:
        """By as much as a restoration has to achieve."""
        return self.violation(point) < RESTORED * Nearest.of(setting, point).violation(point)


class Switch(NamedTuple):
    """A change of phase."""

    leaves: Array  # restoration
    is_uniform: Array  # restoration begins anew, with one unit for all rows
    goes_back: Array  # to the nearest point

    def applied(self, point: Point) -> Point:
        rows = point.scaling.rows
        rows = xp.where(self.is_uniform, largest(rows), rows)
        phase = ~self.leaves * xp.int32(Phase.RESTORING + self.is_uniform)
        return point._replace(scaling=point.scaling._replace(rows=rows), phase=phase)

    def iterate(self, setting: Setting, point: Point, nearest: Nearest, weight: Array) -> Iterate:
        """The first of the new phase, on the central path of this `weight`."""
        barrier = setting.barrier
        iterate = point.iterate
        w = xp.where(self.goes_back, nearest.w, iterate.w)
        gaps = barrier.gaps(w, iterate.pairs.gaps)
        if barrier.box is not None:
            # A gap that has closed for an earlier, weaker barrier would get a huge dual.
            w, gaps = barrier.opened(w, gaps, MARGIN * setting.scale(point.scaling) * weight)
        return Iterate(w, 0 * iterate.multipliers, barrier.centered(gaps, weight))


def weighting(setting: Setting, point: Point, model: Model) -> Weighting:
    """Restoration's multipliers, as evidence that the constraints cannot hold."""
    size = model.size
    gradient = model.lagrangian
    room = setting.barrier.ahead(point.iterate.pairs.gaps, gradient)
    return Weighting(
        weights=model.multipliers,
        values=point.at.values / point.scaling.rows,
        terms=model.terms,
        slopes=gradient[:size],
        slope_terms=model.forces,
        curvatures=model.matrices.hessian.row_norms(xp.ones_like(gradient[:size])),
        room=(room / (model.scale + ~setting.barrier.free))[:size],
    )
