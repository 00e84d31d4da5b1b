"""Geodesic acceleration (Transtrum and Sethna, 2012): bend a step along a curved valley."""

import dataclasses
from typing import Any

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import rarely
from arcjax._src.backend.namespace import xp
from arcjax._src.core.oracle import Oracle
from arcjax._src.linalg import dot, factors, norm
from arcjax._src.linalg.precision import Precision
from arcjax._src.methods.arp.steps import Local, Stepper
from arcjax._src.sets.domains import Bounds
from arcjax._src.subproblems.base import Request, Step

# Newton's steps that shrink by this factor are converging, and are left straight.
CONVERGING = 10


@dataclasses.dataclass
class Accelerated(Stepper):
    """A step, plus the part that cancels the residuals' second derivative along it."""

    straight: Stepper
    oracle: Oracle

    def __post_init__(self) -> None:
        self.exhaustive = self.straight.exhaustive

    def blank(self, x: Array) -> Any:
        return self.straight.blank(x), xp.zeros((), x.dtype)

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        step, inner = self.straight(local, request, memory[0])
        converging = step.light & (CONVERGING * step.norm < memory[1])
        bends = request.wanted & ~request.probe & ~converging
        bent = rarely(
            bends,
            lambda vector: self._bent(local, vector, request.sigma * step.norm),
            step.vector,
            step.vector,
        )
        step = step._replace(vector=bent, factorizations=step.factorizations + bends)
        return step, (inner, step.norm)

    def _bent(self, local: Local, step: Array, shift: Array) -> Array:
        taylor, region = local.taylor, local.region
        hessian = taylor.hessian(step)[1]
        assert hessian is not None and taylor.root is not None
        bend = self.oracle.residuals_along(local.x, step * local.inverse)
        force = taylor.root.weights * dot(taylor.root.rows, bend) / -2
        margin = shift + Precision.of(step).rounding * xp.abs(linalg.diagonal(hessian))
        if isinstance(region, Bounds):
            free = ~region.blocked(0 * step, taylor.gradient)
            hessian, force = hessian * (free & free[:, None]), force * free
        _, forward, backward = factors.dense_factor(hessian + xp.diag(margin))
        correction = backward(forward(force[None]))[0]
        # A longer correction shows that the step has outrun the expansion.
        return xp.where(norm(correction) <= norm(step) / 2, step + correction, step)
