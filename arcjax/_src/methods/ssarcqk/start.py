"""Where the barrier starts: off the bounds, and far enough for the first step to be taken."""

import jax
from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.kkt.base import Evaluation, Matrices
from arcjax._src.linalg import largest, norm
from arcjax._src.methods.ssarcqk.barrier import MARGIN, Pairs
from arcjax._src.methods.ssarcqk.point import Iterate, Pass, Phase, Point, Setting
from arcjax._src.methods.ssarcqk.scaling import Scaling
from arcjax._src.methods.units import filled, first_sizes

# The start is too near its bounds if they leave less than this share of the first step, which
# would pass one by more than this many units.
BLOCKED = 0.1


def without_multipliers(setting: Setting, w: Array) -> Iterate:
    ones = xp.ones(setting.barrier.present.shape, w.dtype)
    return Iterate(w, xp.zeros(setting.form.equalities, w.dtype), Pairs(ones, 0 * ones))


def unevaluated(setting: Setting, x: Array) -> Point:
    zero = xp.zeros((), x.dtype)
    rows = xp.zeros(setting.form.rows, x.dtype)
    return Point(
        without_multipliers(setting, setting.form.join(x)),
        Evaluation(zero, 0 * x, rows, 0 * x, *setting.algebra.blank(x, rows)),
        Scaling.unknown(x, setting.form.rows),
        xp.int32(Phase.OPTIMIZING),
    )


def surveyed(setting: Setting, point: Point, matrices: Matrices) -> Point:
    """With a guess at the variables' sizes."""
    form = setting.form
    at = point.at
    objective = at.value, at.gradient, matrices.hessian
    sizes = first_sizes(
        setting.x(point), form.problem.domain, objective, at.values, matrices.jacobian
    )
    sizes = filled(sizes, setting.barrier.free[: form.size])
    return point._replace(scaling=point.scaling._replace(sizes=sizes))


def centered(
    setting: Setting, point: Point, matrices: Matrices, weight: Array, kind: Array
) -> Point:
    """With f's unit, and with slacks and duals on the central path of this `weight`."""
    form = setting.form
    barrier = setting.barrier
    at = point.at
    columns = setting.scale(point.scaling)[: form.size]
    slope = largest(at.gradient * columns)
    bend = largest(columns * matrices.hessian.row_norms(columns))
    unit = xp.where(slope > setting.precision.half * bend, slope, bend)
    # f's value may be mostly a constant, so it serves only where the derivatives show nothing.
    level = xp.abs(at.value)
    unit = xp.where(unit > setting.precision.eps * level, unit, level + (level == 0))
    margin = xp.maximum(MARGIN, (kind > Pass.START).astype(unit.dtype))
    slacks = xp.maximum(at.values, margin * point.scaling.rows)[form.equalities :]
    w = form.join(setting.x(point), slacks)
    iterate = point.iterate._replace(w=w, pairs=barrier.centered(barrier.gaps(w), weight))
    at = at._replace(
        lagrangian=at.gradient / unit - matrices.jacobian.pull(setting.multipliers(iterate)),
        hessian=jax.tree.map(lambda entries: entries / unit, at.hessian),
    )
    return point._replace(iterate=iterate, at=at, scaling=point.scaling._replace(objective=unit))


def room_needed(setting: Setting, point: Point, step: Array, share: Array, kind: Array) -> Array:
    """The gaps that each variable is to start again with, or 0 if the start will do.

    The bounds have left this `share` of the first `step`, which is in the point's units. As in
    Mehrotra's start (1992, §7), the gaps become as large as the step. That also mends sizes that
    were guessed too small. A second time, the guesses are taken to mean nothing.
    """
    barrier = setting.barrier
    scale = setting.scale(point.scaling)
    gaps = point.iterate.pairs.gaps / (scale + ~barrier.free)
    overshoot = xp.max(barrier.present * -(gaps + barrier.growth(step)), initial=0)
    room = scale * xp.maximum(xp.abs(step), xp.minimum(overshoot, 1))
    size = setting.form.size
    typical = norm((scale * step)[:size]) / size**0.5
    room = xp.maximum(room, (kind == Pass.WIDER) * typical)
    is_blocked = (share < BLOCKED) & (overshoot > BLOCKED)
    is_blocked = is_blocked & ((kind == Pass.START) | (kind == Pass.WIDER))
    # A variable between two bounds stays in their middle half.
    return xp.where(is_blocked, xp.minimum(room, barrier.width / 4), 0)


def anew(setting: Setting, point: Point, room: Array) -> tuple[Point, Iterate]:
    """The point in units that suit gaps of this `room`, and the iterate to start from."""
    scaling = point.scaling
    w = setting.barrier.inside(point.iterate.w, setting.scale(scaling), room)
    sizes = xp.maximum(scaling.sizes, room[: setting.form.size])
    scaling = scaling._replace(sizes=sizes, objective=xp.ones_like(scaling.objective))
    point = point._replace(scaling=scaling, phase=xp.int32(Phase.OPTIMIZING))
    return point, without_multipliers(setting, w)


def has_outgrown_its_units(setting: Setting, scaling: Scaling) -> Array:
    """Whether a variable is so far beyond its first unit that f's unit and μ mean nothing."""
    return xp.any(setting.precision.half * scaling.sizes > scaling.first_variables)
