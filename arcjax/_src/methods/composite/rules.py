"""The parts of the composite method: the default ones, and the slides'."""

import dataclasses

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Problem
from arcjax._src.linalg import largest, norm
from arcjax._src.linalg.matrices import Full, Matrix
from arcjax._src.sets.domains import Projected
from arcjax._src.subproblems.sigma import ClassicSigma, InterpolatedSigma, SigmaRule, Trial

# σ_min, which the slides leave open. The dual bound divides by σ, and would drown in rounding.
LEAST_SIGMA = 1e-4


@dataclasses.dataclass(frozen=True)
class Rules:
    """As published, with the constants of `ARC.as_published`."""

    eta1: float = 0.1
    gap: float = 0.0  # the share of its decrease by which a step may miss the model's minimum
    own: SigmaRule | None = None
    first: float | None = None  # σ₀

    def scale(self, last: Array, jacobian: Matrix) -> Array:
        return xp.ones_like(last)

    def update(self, sigma: Array, trial: Trial, noise: Array) -> Array:
        return (self.own or ClassicSigma(minimum=LEAST_SIGMA))(sigma, trial)

    def limit(self, sigma: Array, natural: Array) -> Array:
        """σ, or σ₀ in place of 0. `natural` is a value with the problem's units."""
        return xp.where(sigma > 0, sigma, 1 if self.first is None else self.first)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DefaultRules(Rules):
    problem: Problem
    eta1: float = 0.01
    gap: float = 0.01

    def scale(self, last: Array, jacobian: Matrix) -> Array:
        """The Jacobian's largest column norms so far, which free the steps from x's units."""
        if not isinstance(jacobian, Full) or isinstance(self.problem.domain, Projected):
            return xp.ones_like(last)
        size = xp.maximum(norm(jacobian.entries.T), last)
        return xp.where(size > 0, size, xp.where(largest(size) > 0, largest(size), 1))

    def update(self, sigma: Array, trial: Trial, noise: Array) -> Array:
        informative = (trial.predicted > noise) | ~trial.accepted
        return xp.where(informative, (self.own or InterpolatedSigma())(sigma, trial), sigma / 2)

    def limit(self, sigma: Array, natural: Array) -> Array:
        least = self.problem.precision.coarse * natural  # as `LEAST_SIGMA`, in any units
        first = xp.where(natural > 0, natural, 1) if self.first is None else self.first
        return xp.where(sigma > 0, xp.maximum(sigma, least), first)
