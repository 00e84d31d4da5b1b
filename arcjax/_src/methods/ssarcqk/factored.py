"""The composite step from one factor of the KKT matrix, shifted by λ.

The vertical step is the shortest in the shifted model's own norm. So it has no cross term with the
horizontal one, which solves (9a) as it stands, and the factor's inertia is the test (9b).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.backend.queries import vmap
from arcjax._src.kkt.base import Factoring
from arcjax._src.kkt.system import factor_kkt, solve_kkt
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.linalg.precision import Precision, almost_zero
from arcjax._src.methods.ssarcqk.model import Model
from arcjax._src.methods.ssarcqk.regularization import Regularization

# t in (10c): σ‖s‖ may pass λ by this factor. A closer match costs factorizations and saves no step.
SAMPLING = 10
# After a wrong inertia λ starts from this share of a typical curvature, or below the last one that
# was needed by the second factor, as in Ipopt. It grows by the third, and by its square after as
# many tries.
FIRST_SHIFT = 1e-4
RETRY = 3
GROWTH = 4
# Enough to cross the range of a double; and for inverse iteration to find negative curvature.
MOST_TRIES = 40
# A nearby equality whose gradient has fallen below its unit gives way by up to this, as in
# stabilized SQP. Or else xy = 0 would get a huge multiplier near 0, and hold both factors there.
FADED_ROW = 1e-5


class Request(NamedTuple):
    """What a step is computed from, besides the model."""

    regularization: Regularization
    weight: Array  # μ
    # For a step, the change in the barrier's gradient that its second-order term calls for.
    corrector: Callable[[Array], Array] | None
    only_restores: Array | bool  # only feasibility is missing
    probe: Array  # whether to look for negative curvature instead
    wanted: Array


class Parts(NamedTuple):
    """The horizontal step and the vertical one, and any corrections of their sum, as rows.

    The first correction cancels the constraints' curvature, and the second that of gap·dual.
    """

    steps: Array
    changes: Array  # that they make in the multipliers
    shift: Array  # λ
    indefinite: Array
    escaping: Array  # the horizontal step is one of negative curvature, and of no set length
    concavity: Array | None = None  # what was added to each variable's curvature besides λ
    products: Array | None = None
    factorizations: Array | None = None


class _Search(NamedTuple):
    parts: Parts
    following: Array  # the next λ
    gradient: Array  # for the horizontal step
    tries: Array
    going: Array


def _softness(model: Model) -> Array:
    """How far each row gives way to a unit change in its multiplier."""
    free = model.scale[: model.size] > 0
    slopes = model.matrices.jacobian.row_norms(free.astype(model.scale.dtype))
    near = (np.arange(slopes.size) < model.equalities) & (xp.abs(model.residuals) <= slopes)
    faded = FADED_ROW * xp.maximum(1 - slopes, 0) ** 2 * near
    return xp.maximum(model.restoring, faded)


def factored_parts(algebra: Factoring, model: Model, request: Request) -> Parts:
    regularization, weight, corrector, only_restores, probe, wanted = request
    size = model.size
    equalities = model.equalities
    restoring = model.restoring
    precision = Precision.of(model.scale)
    nearly_zero = almost_zero(model.scale)
    free = model.scale[:size] > 0
    slope = linalg.largest(model.gradient)
    # The slope stands in for a curvature where all is linear.
    typical = model.curvature + weight + restoring + precision.coarse * slope + nearly_zero
    known = regularization.inertia_correction
    least = xp.where(known > 0, known / RETRY, FIRST_SHIFT * typical)
    # Slacks are eliminated: each moves by −give·(its gradient + its multiplier's change).
    give = xp.pad(1 / xp.maximum(model.barrier_hessian[size:], nearly_zero), (equalities, 0))
    # Where f is flat along a face, the gradient's rounding must not make a long step. This term
    # keeps such a step below eps^¼.
    proximal = precision.accuracy * (model.forces + xp.abs(model.gradient[:size]))
    stiffness = model.barrier_hessian[:size] + proximal + ~free * typical
    # Once a wrong inertia has raised λ to a typical curvature, concave variables are made flat. If
    # λ alone had to outweigh the most concave one, it would hold all the others still.
    is_concave = lambda indefinite, shift: indefinite & (shift >= typical)
    concavity = ~probe * xp.maximum(-model.matrices.hessian.diagonal(), 0)
    faded = _softness(model)
    offsets = ~probe * xp.stack(
        [restoring * (model.residuals + model.multipliers), (1 - restoring) * model.residuals]
    )

    def attempt(last: _Search) -> _Search:
        shift = last.following
        tries = last.tries + 1
        # Rows that are dependent, or that hold variables at their bounds, would answer mere
        # rounding with any multipliers. A proximal term keeps those near the last ones, and
        # vanishes with the step (Pougkakiotis and Gondzio, 2021).
        forces = slope + typical + shift + xp.abs(model.multipliers)
        softness = faded + 4 * precision.rank / forces
        primal = stiffness + shift + is_concave(last.parts.indefinite, shift) * concavity
        factor = factor_kkt(algebra, model.matrices, primal, give + softness, typical + shift)
        if not algebra.problem.linear_constraints:
            # Curved rows can become dependent at the solution, where that term alone would let
            # their multipliers grow geometrically.
            softness = softness + factor.softening**1.5 * factor.compliance
        diagonals = primal, give + softness

        def solve(gradients: Array, offsets: Array, refined: Array | None) -> tuple[Array, Array]:
            """For each row: the step in w that lowers this gradient and removes these offsets."""
            pulls = xp.pad(gradients[:, size:], ((0, 0), (equalities, 0)))
            right = -gradients[:, :size], -offsets - give * pulls
            if refined is None:
                moves, changes = factor.roughly(*right)
            else:
                moves, changes = solve_kkt(factor, model.matrices, diagonals, right, refined)
            # An active slack is known better from its multiplier, and any other from its row.
            by_row = vmap(model.matrices.jacobian.push)(moves) + offsets + softness * changes
            slacks = xp.where(give < factor.compliance, -give * (pulls + changes), by_row)
            return xp.concatenate([moves, slacks[:, equalities:]], axis=1), changes

        gradients = xp.stack([last.gradient, 0 * last.gradient])
        steps, changes = solve(gradients, offsets, ~probe | last.parts.indefinite)
        horizontal = steps[0, :size]
        # A matrix that is definite only by what `factor_kkt` adds to it gives no solution at all.
        singular = ~xp.any(xp.concatenate([horizontal, changes[0]]))
        singular = singular & xp.any(last.gradient[:size]) & ~probe
        definite = factor.definite & ~singular & (probe | factor.is_definite_along(horizontal))
        lengths = norm(steps[:, :size])

        taken = dot(steps.T, regularization.shares(lengths, only_restores))
        remainder = ~probe * model.remainder(taken[:size])
        if corrector is None:
            more = solve(gradients[1:], remainder[None], None)
        else:
            tilts = xp.stack([gradients[1], ~probe * corrector(taken)])
            more = solve(tilts, xp.stack([remainder, 0 * remainder]), definite & ~probe)

        bend = quotient(model.energy(steps[0], model.bend(steps[0])), lengths[0] ** 2)
        vertical = xp.minimum(lengths[1], regularization.radius)
        matching = regularization.sigma * xp.hypot(lengths[0], vertical)  # (9c)
        close = (matching <= SAMPLING * shift) | (matching - shift <= xp.abs(bend + shift))
        raised = xp.sqrt(matching * xp.maximum(shift, xp.abs(bend + shift)))
        convexified = xp.maximum(GROWTH * shift, least) * (1 + (GROWTH - 1) * (tries >= GROWTH))

        indefinite = last.parts.indefinite | ~definite
        escaping = probe & definite & (bend < -precision.half * typical)
        steps = xp.concatenate([steps, more[0]])
        changes = xp.concatenate([changes, more[1]])
        # A probe goes on by inverse iteration, and any other search with a better λ.
        iterated = xp.pad(quotient(-horizontal, lengths[0]), (0, steps.shape[1] - size))
        probed = shift, iterated, escaping | ~indefinite
        shifted = raised, last.gradient, close | (lengths[0] == 0)
        failed = convexified, last.gradient, xp.array(False)
        following, gradient, done = select(definite, select(probe, probed, shifted), failed)
        parts = Parts(steps, changes, shift, indefinite, escaping)
        return _Search(parts, following, gradient, tries, ~done & (tries < MOST_TRIES))

    no = xp.array(False)
    rows = 3 if corrector is None else 4
    blank = lambda like: xp.zeros((rows, like.size), like.dtype)
    seed = xp.pad(free * linalg.generic_vector(size, give.dtype), (0, model.scale.size - size))
    ordinary = regularization.shift, model.lagrangian + weight * model.barrier_gradient
    shift, gradient = select(probe, (4 * precision.half * typical, -seed), ordinary)
    nothing = Parts(blank(gradient), blank(give), 0 * typical, no, no)
    start = _Search(nothing, shift, gradient, xp.int32(0), wanted)
    end = while_loop(lambda search: search.going, attempt, start)
    concavity = is_concave(end.parts.indefinite, end.parts.shift) * concavity
    return end.parts._replace(concavity=concavity, products=xp.int32(0), factorizations=end.tries)
