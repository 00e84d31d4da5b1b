"""What the iteration knows of its problem, and what it carries from step to step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.linalg import norm, quotient
from arcjax._src.methods import scaling, stopping
from arcjax._src.methods.local import Curvature, Expansion, Point
from arcjax._src.methods.stepper import Stepper
from arcjax._src.parts import quasi_newton
from arcjax._src.parts.sigma import Trial
from arcjax._src.subproblems.base import Step


class State(NamedTuple):
    status: Array
    point: Point
    curvature: Curvature
    pairs: quasi_newton.Pairs | None
    scale: Array | None  # the regularizer's norm is ‖scale·s‖
    credit: Array | None  # products spent toward the next equilibration
    sigma: Array  # 0 until the first point gives it a size
    trial: Array
    step: Step  # the one to `trial`, without its vector
    fresh: Array  # `trial` is a start, to be taken unjudged
    escaping: Array  # `step` follows negative curvature
    escapes: Array
    optimality: Array
    steepness: Array  # the unblocked gradient's scaled norm
    evidence: stopping.Evidence
    farthest: Array  # the largest entry of any iterate
    steepest: Array
    abyss: Array  # a value of f so low that it shows f to be unbounded
    memory: Any
    last: tuple[Array, Array, Array]  # the judged step's ρ, acceptance and length


@dataclasses.dataclass(frozen=True)
class Setting:
    expansion: Expansion
    stepper: Stepper
    update: Callable[[Array, Trial], Array]
    threshold: float  # η₁
    sigma0: float | None
    pairs: int | None
    adaptive_scale: bool
    model_ratio: bool  # divide ρ by the model's decrease, not the Taylor polynomial's
    accelerates: bool
    published: bool

    @property
    def diagonal_scale(self) -> bool:
        """Whether the scale follows the dense Hessian's diagonal, and so has its units."""
        return self.adaptive_scale and self.expansion.dense

    def scale(self, state: State) -> Array | float:
        fixed = self.expansion.problem.scale
        return state.scale if state.scale is not None else 1.0 if fixed is None else fixed

    def units(self, state: State) -> Array | float:
        """The scale without its memory, which must not make a long step look short."""
        if self.diagonal_scale:
            return scaling.diagonal(state.curvature)
        return self.scale(state)

    def steepness(self, point: Point, scale: Array | float) -> Array:
        domain, gradient = self.expansion.problem.domain, point.gradient
        return norm((gradient if domain is None else domain.unblocked(point.x, gradient)) / scale)

    def optimality(self, point: Point) -> Array:
        measure = self.stepper.criticality(self.expansion.problem.domain, point.x, point.gradient)
        if point.residual is None:
            return measure
        return quotient(measure, jnp.sqrt(2 * point.value), 0 * measure)  # constrained LS (2.15)
