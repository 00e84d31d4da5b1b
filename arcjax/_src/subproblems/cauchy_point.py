"""COCARC's generalized Cauchy point (Toint's slides): a Goldstein search on the projected path."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import select, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, norm, quotient
from arcjax._src.subproblems.descent import Model, Sample

# The slides leave these open, within 0 < κ_ubs < κ_lbs < 1 and κ_epp < ½.
KAPPA_UBS, KAPPA_LBS, KAPPA_EPP = 0.1, 0.9, 0.25
MOST_SAMPLES = 60


class _Search(NamedTuple):
    best: Sample
    t: Array
    short: Array
    long: Array
    rounds: Array
    going: Array


def generalized_cauchy_point(model: Model, wanted: Array) -> tuple[Sample, Array]:
    """The point, and how many times the search sampled the model."""
    origin = model.origin()
    gradient = origin.gradient

    def refine(search: _Search) -> _Search:
        sample = model.sample(-search.t * gradient)
        linear = dot(gradient, sample.step)
        decreases = sample.value <= KAPPA_UBS * linear
        tangent = norm(model.unblocked(sample._replace(gradient=gradient)))
        # The slides compare the tangent with |⟨g, s⟩| itself; ‖s‖ gives both the same units.
        at_end = tangent * norm(sample.step) <= KAPPA_EPP * xp.abs(linear)
        found = decreases & ((sample.value >= KAPPA_LBS * linear) | at_end)
        short = xp.where(decreases, search.t, search.short)
        long = xp.where(decreases, search.long, search.t)
        between = xp.where(short > 0, xp.sqrt(short) * xp.sqrt(long), long / 8)
        t = xp.where(xp.isinf(long), 4 * short, between)
        going = ~found & (search.rounds < MOST_SAMPLES)
        return _Search(
            select(decreases, sample, search.best), t, short, long, search.rounds + 1, going
        )

    # The minimizer along −g if there were no curvature and no set.
    t = quotient(1, xp.sqrt(model.sigma) * xp.sqrt(norm(model.unblocked(origin))))
    start = _Search(origin, t, 0 * t, 0 * t + xp.inf, xp.int32(0), wanted & (t > 0))
    end = while_loop(lambda search: search.going, refine, start)
    return end.best, end.rounds
