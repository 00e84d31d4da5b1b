"""A limited-memory approximation of the Hessian."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.backend.arrays import replaced
from arcjax._src.backend.control import fori_loop, select
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero, norm, quotient
from arcjax._src.linalg.precision import Precision
from arcjax._src.models.base import Evaluation, Products
from arcjax._src.subproblems.sigma import Trial


class LBFGS(eqx.Module):
    """Pass as `hessian=` to build the model from gradients alone, by limited-memory BFGS.

    The approximation is positive definite, so the solve cannot tell a saddle from a minimizer.

    Args:
        pairs: How many past steps to remember.
    """

    pairs: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        checks.whole_number("pairs", self.pairs, 1)


class Pairs(NamedTuple):
    """Past steps and the gradient's changes over them, oldest first; unused rows are zero."""

    steps: Array
    changes: Array

    def add(self, step: Array, change: Array) -> "Pairs":
        convex = dot(step, change) > Precision.of(step).half * norm(step) * norm(change)
        rows = (
            xp.concatenate([old[1:], new[None]])
            for old, new in zip(self, (step, change), strict=True)
        )
        return select(convex, Pairs(*rows), self)

    def product(self) -> Operator:
        """B = γI + Σ (bbᵀ − aaᵀ), the unrolled form of Nocedal and Wright (2006), 7.2."""
        steps, changes = self
        gamma = quotient(dot(changes[-1], changes[-1]), dot(steps[-1], changes[-1]))
        gains = quotient(changes, xp.sqrt(dot(steps, changes))[:, None])

        def apply(gains: Array, losses: Array, vector: Array) -> Array:
            return gamma * vector + (gains @ vector) @ gains - (losses @ vector) @ losses

        def add_loss(i: Array, losses: Array) -> Array:
            earlier = (xp.arange(len(steps)) < i)[:, None]
            image = apply(earlier * gains, losses, steps[i])
            return replaced(losses, i, quotient(image, xp.sqrt(dot(steps[i], image))))

        losses = fori_loop(0, len(steps), add_loss, xp.zeros_like(steps))
        return lambda vector: apply(gains, losses, vector)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Products):
    """The limited-memory BFGS model. It learns from rejected steps too."""

    count: int = 10
    learns = True
    differentiates = False

    def blank(self, x: Array) -> tuple[Point, Curvature]:
        empty = xp.zeros((self.count, x.size), x.dtype)
        return super().blank(x)[0], Curvature(pairs=Pairs(empty, empty))

    def advance(
        self, origin: Point, last: Curvature, reached: Evaluation, trial: Trial
    ) -> tuple[Point, Curvature, Work]:
        change = finite_or_zero(reached.point.gradient - origin.gradient)
        pairs = last.pairs.add(reached.point.x - origin.x, change)
        return select(trial.accepted, reached.point, origin), Curvature(pairs=pairs), Work()

    def product(self, point: Point, curvature: Curvature) -> Operator:
        return curvature.pairs.product()
