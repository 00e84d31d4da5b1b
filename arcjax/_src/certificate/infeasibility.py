"""The attempt to refute a claim that the constraints cannot hold, by Farkas's lemma.

If y weights the inequalities by at least 0, then yᵀc ≥ 0 at every feasible point. So the claim
stands only if yᵀc is negative here, and no move within the bounds could bring it to 0. For linear
constraints that is a proof. For others it holds nearby, where their curvature limits a move.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, quotient
from arcjax._src.linalg.precision import Precision


class Weighting(NamedTuple):
    """Weights y for the constraints, and the derivatives of −yᵀc in each variable's own size."""

    weights: Array
    values: Array  # c
    terms: Array  # the size of each constraint's terms
    slopes: Array
    slope_terms: Array  # the size of each slope's terms
    curvatures: Array
    room: Array  # from each variable to the bound that its slope leads to


def is_infeasible(weighting: Weighting, precision: Precision) -> Array:
    """A slope that is not rounding must stay harmless over eps^−0.4 times its variable's size."""
    weights, values, terms, slopes, slope_terms, curvatures, room = weighting
    slopes = xp.maximum(xp.abs(slopes) - precision.rounding * slope_terms, 0)
    moves = xp.minimum(room, 1 / precision.stationarity)
    moves = xp.minimum(moves, quotient(slopes, curvatures, xp.inf))
    rounding = 2 * precision.rounding * dot(xp.abs(weights), terms)
    return -dot(weights, values) > dot(slopes, moves) + rounding
