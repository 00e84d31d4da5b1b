"""The rules that tell the methods apart, and what the scheme carries from step to step."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.linalg import Operator
from arcjax._src.methods.two_phase import kkt
from arcjax._src.parts.slacks import Slacked


class Rule(NamedTuple):
    """What tells the three methods apart."""

    inner: Callable[[Operator, Array], Any]  # the algorithm that minimizes r's size, from w
    power: int  # that size is (‖c‖^power + |f − t|^power)^(1/power)
    short_steps: bool  # move the target after every successful step
    accuracy: float  # the exponent of eps that the inner method can reach
    order: int  # of its model

    def size(self, violation: Array, gap: Array) -> Array:
        return jnp.hypot(violation, gap) if self.power == 2 else violation + jnp.abs(gap)

    def room(self, size: Array, violation: Array) -> Array:
        """The f − t that gives r this size: high-order (3.6), least-squares (4.7)."""
        return jnp.maximum(size**self.power - violation**self.power, 0) ** (1 / self.power)


class Stage(NamedTuple):
    phase: Array  # 1 or 2; 0 before the first pass has set the scales
    target: Array
    radius: Array  # ε_P, in the units of the scaled residual; 0 in the last phase 1
    first_radius: Array
    widest: Array  # ε_P may double up to this, which falls, so that no stage undoes the last
    abyss: Array  # a value of f so low that it shows f to be unbounded
    uniform: Array  # 1 once the rows have one weight, since phase 1 failed under their own
    steps: Array  # in this phase


class State(NamedTuple):
    status: Array
    inner: Any
    stage: Stage
    scales: kkt.Scales
    test: kkt.Test
    value: Array
    violation: Array
    last: tuple[Array, Array, Array]
    begun: Array


class Now(NamedTuple):
    w: Array
    value: Array
    infeasibility: Array  # scaled
    gap: Array  # f − t, scaled
    criticality: Array
    stepped: Array
    accepted: Array
    ended: Array  # the inner method has stopped


@dataclasses.dataclass(frozen=True)
class Setting:
    form: Slacked
    rule: Rule
    delta: float
    published: bool

    def retarget(self, now: Now, stage: Stage, scale: Array) -> tuple[Array, Array]:
        """The next target in phase 2, and whether it is due."""
        size = self.rule.size(now.infeasibility, now.gap)
        due = now.accepted & (size < self.delta * stage.radius)  # high-order (3.5)
        if self.rule.short_steps:
            due = now.accepted & (self.published | (size < 0.999 * stage.radius))
        lowered = now.value - scale * self.rule.room(stage.radius, now.infeasibility)
        reflect = ~due & now.accepted & (now.gap < 0)
        return jnp.where(reflect, 2 * now.value - stage.target, lowered), due | reflect  # (3.7)
