"""What tells the three methods apart, and what the scheme carries from step to step."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.algorithm import Report
from arcjax._src.core.problem import Goal
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator
from arcjax._src.methods.slacks import Slacked
from arcjax._src.methods.two_phase import kkt


class Merit(NamedTuple):
    """The size of r = (c, f − t), and the algorithm that lowers it."""

    inner: Callable[[Operator, Array], Any]  # from r and w
    duals: Callable[[Any], Array]  # from its state: the size's gradient in r, up to a factor
    power: int  # the size is (‖c‖^power + |f − t|^power)^(1/power)
    order: int  # of the algorithm's model

    def size(self, violation: Array, gap: Array) -> Array:
        return xp.hypot(violation, gap) if self.power == 2 else violation + xp.abs(gap)

    def room(self, size: Array, violation: Array) -> Array:
        """The f − t that gives r this size: high-order (3.6), constrained LS (3.5)."""
        return xp.maximum(size**self.power - violation**self.power, 0) ** (1 / self.power)


class Phase(enum.IntEnum):
    OPENING = 0  # the first pass, which measures the scales
    FEASIBILITY = 1
    TARGETS = 2


class Stage(NamedTuple):
    """The names are those of the checkpoint format."""

    phase: Array
    target: Array
    radius: Array  # ε_P, in the units of the scaled residual; 0 in the closing phase 1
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
    values: Array  # of the constraints
    extent: Array  # of w
    sizes: Array  # the largest |x| so far, or a guess at it
    begun: Array


class Now(NamedTuple):
    """The inner algorithm's point, after one of its passes."""

    w: Array
    value: Array
    infeasibility: Array  # scaled
    gap: Array  # f − t, scaled
    size: Array  # of r
    criticality: Array
    multipliers: Array  # those that r implies
    stepped: Array
    accepted: Array  # a step, and not a start
    ended: Array  # the inner algorithm has stopped


@dataclasses.dataclass(frozen=True)
class Schedule(abc.ABC):
    """When phases end and targets move."""

    form: Slacked
    goal: Goal
    merit: Merit
    delta: float
    is_adaptive: ClassVar[bool] = False  # whether it is the default, and not a paper's

    @abc.abstractmethod
    def __call__(self, state: State, now: Now) -> tuple[State, Array, Work]:
        """The next state, whether r has changed, and what it took to find out."""

    def criticality(self, state: State, report: Report) -> Array:
        """That of r's size, from the inner algorithm's state and report."""
        return report.optimality

    def optimality(self, state: State) -> Array:
        return state.test.optimality
