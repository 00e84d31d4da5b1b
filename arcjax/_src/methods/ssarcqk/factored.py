"""The composite step from one factor of the KKT matrix, shifted by λ.

The vertical step is the shortest in the shifted model's own norm. So it has no cross term with the
horizontal one, which solves (9a) as it stands, and the factor's inertia is the test (9b).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.kkt.base import Factoring
from arcjax._src.kkt.system import factor_kkt, solve_kkt
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.linalg.precision import Precision, almost_zero
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.state import Controls

# t in (10c): σ‖s‖ may pass λ by this factor. A closer match costs factorizations and saves no step.
SAMPLING = 10
# After a wrong inertia λ starts from this share of a typical curvature, or this factor below what
# was last needed. It grows by this factor, and by its square after so many tries.
FIRST_SHIFT, SHIFT_FALL, GROWTH, SLOW_TRIES = 1e-4, 10, 4, 3
# Enough to cross the range of a double; and for inverse iteration to find negative curvature.
MOST_TRIES = 40
# A nearby equality whose gradient has fallen below its unit gives way by up to this, as in
# stabilized SQP. Or else xy = 0 would get a huge multiplier near 0, and hold both factors there.
FADED_ROW = 1e-5


class Parts(NamedTuple):
    """The horizontal step and the vertical one, as two rows."""

    steps: Array
    changes: Array  # that they make in the multipliers
    correction: Array  # cancels the constraints' curvature along their sum, once cut to the radius
    shift: Array  # λ
    indefinite: Array
    escaping: Array  # the horizontal step is one of negative curvature, and of no set length
    products: Array | None = None
    factorizations: Array | None = None


class _Search(NamedTuple):
    parts: Parts
    following: Array  # the next λ
    top: Array  # the horizontal step's right side
    tries: Array
    going: Array


def within_radius(controls: Controls, lengths: Array) -> Array:
    """The share of each step that is taken, as in (5)."""
    return xp.minimum(quotient(controls.radius, lengths, 1), 1)


def factored_parts(
    algebra: Factoring, model: Model, controls: Controls, probe: Array, wanted: Array
) -> Parts:
    """With `probe`, look for negative curvature instead."""
    size, equalities, restoring = model.size, model.equalities, model.restoring
    jacobian, half = model.matrices.jacobian, Precision.of(model.scale).half
    gradient = ~probe * (model.lagrangian + controls.barrier * model.barrier)
    # Slacks are eliminated: each moves by −give·(its gradient + its multiplier's change).
    give = xp.pad(1 / xp.maximum(model.stiffness[size:], almost_zero(gradient)), (equalities, 0))
    pull = xp.pad(gradient[size:], (equalities, 0))
    pulls = xp.stack([pull, 0 * pull])
    offsets = ~probe * xp.stack(
        [restoring * (model.residuals + model.multipliers), (1 - restoring) * model.residuals]
    )
    # Where J has no full rank, multipliers would keep for ever what Jᵀ does not see of them.
    share = controls.forgetting * (1 - restoring) * ~probe
    forgotten = xp.where(xp.arange(give.size) < equalities, share * model.multipliers, 0)
    free = model.scale[:size] > 0
    typical = model.curvature + controls.barrier + restoring + almost_zero(gradient)
    typical = typical + Precision.of(gradient).coarse * linalg.largest(
        model.gradient
    )  # where all is linear
    least = xp.minimum(controls.deficit / SHIFT_FALL, typical)
    least = xp.where(controls.deficit > 0, least, FIRST_SHIFT * typical)

    slopes = jacobian.row_norms(free.astype(give.dtype))
    near = (np.arange(give.size) < equalities) & (xp.abs(model.residuals) <= slopes)
    dual = give + xp.maximum(restoring, FADED_ROW * xp.maximum(1 - slopes, 0) ** 2 * near)

    def attempt(last: _Search) -> _Search:
        shift, tries = last.following, last.tries + 1
        diagonals = model.stiffness[:size] + shift + ~free * typical, dual
        factor = factor_kkt(algebra, model.matrices, *diagonals, typical + shift)
        right = xp.stack([last.top, 0 * last.top]), -offsets - give * pulls
        moves, changes = solve_kkt(
            factor, model.matrices, diagonals, right, ~probe | last.parts.indefinite
        )
        # A matrix that is definite only by what `factor_kkt` adds to it gives no solution at all.
        singular = ~xp.any(xp.concatenate([moves[0], changes[0]])) & xp.any(last.top) & ~probe
        definite = factor.definite & ~singular & (probe | factor.is_definite_along(moves[0]))
        across, toward = lengths = norm(moves)
        remainder = ~probe * model.remainder(dot(moves.T, within_radius(controls, lengths)))
        move, change = factor.roughly(0 * last.top, -remainder)

        moves = xp.concatenate([moves, move[None]])
        changes = xp.stack([changes[0] - forgotten, changes[1], change])
        # An active slack is known better from its multiplier, and any other from its row.
        by_row = vmap(jacobian.push)(moves) + xp.concatenate([offsets, remainder[None]])
        by_multiplier = -give * (xp.pad(pulls, ((0, 1), (0, 0))) + changes)
        slacks = xp.where(give < factor.compliance, by_multiplier, by_row + restoring * changes)
        steps = xp.concatenate([moves, slacks[:, equalities:]], axis=1)

        bend = quotient(model.energy(steps[0], model.bend(steps[0])), across**2)
        matching = controls.sigma * xp.hypot(across, xp.minimum(toward, controls.radius))  # (9c)
        close = (matching <= SAMPLING * shift) | (matching - shift <= xp.abs(bend + shift))
        raised = xp.sqrt(matching * xp.maximum(shift, xp.abs(bend + shift)))
        convexified = xp.maximum(GROWTH * shift, least) * xp.where(tries > SLOW_TRIES, GROWTH, 1)

        indefinite = last.parts.indefinite | ~definite
        escaping = probe & definite & (bend < -half * typical)
        done = definite & xp.where(probe, escaping | ~indefinite, close | (across == 0))
        return _Search(
            Parts(steps[:2], changes[:2], steps[2], shift, indefinite, escaping),
            xp.where(definite, xp.where(probe, shift, raised), convexified),
            xp.where(probe & definite, quotient(moves[0], across), last.top),
            tries,
            ~done & (tries < MOST_TRIES),
        )

    no, zeros = xp.array(False), xp.zeros((2, gradient.size), gradient.dtype)
    seed = free * linalg.generic_vector(size, gradient.dtype)
    start = _Search(
        Parts(zeros, 0 * offsets, zeros[0], 0 * typical, no, no),
        xp.where(probe, 4 * half * typical, controls.shift),
        xp.where(probe, seed, -gradient[:size] - jacobian.pull(forgotten)),
        xp.int32(0),
        wanted,
    )
    end = while_loop(lambda search: search.going, attempt, start)
    return end.parts._replace(products=xp.int32(0), factorizations=end.tries)
