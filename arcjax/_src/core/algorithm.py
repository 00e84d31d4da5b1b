"""What a method gives the loop."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.problem import Goal, Problem
from arcjax._src.core.status import RUNNING
from arcjax._src.core.work import Work


class Judged(NamedTuple):
    """The trial point of one pass."""

    ratio: Array
    accepted: Array
    step_norm: Array


class Report(NamedTuple):
    """The current point, for the history and for progress."""

    x: Array
    fun: Array
    optimality: Array
    violation: Any
    sigma: Array
    phase: Any = 0
    target: Any = float("nan")


class Solution(NamedTuple):
    """The end of a solve. A multiplier is exactly zero where its constraint is inactive."""

    x: Array
    fun: Array
    status: Array
    optimality: Array
    violation: Array
    eq: Array | None
    ineq: Array | None
    bounds: Array | None
    carried: dict[str, Array]  # what `resume=` needs besides x
    # Of a barrier, for x and the inequalities, where a bound is near but not known to hold.
    # It is negated at an upper bound.
    stiffness: Array | None = None

    @property
    def multipliers(self) -> Array:
        return xp.concatenate([self.x[:0], *(y for y in (self.eq, self.ineq) if y is not None)])


class Candidate(NamedTuple):
    """A point for the certificate to examine."""

    x: Array
    multipliers: Array
    # The problem's own derivatives at x, if they are at hand, with residuals divided by `unit`.
    derivatives: tuple[Point, Curvature] | None = None
    unit: Array | float = 1.0
    gap: Array | None = None  # for f + h(c): h(c), less the lower bound that the multipliers give
    matrix_free: bool = False  # whether the method forms no Hessian


def same_shapes(carried: dict[str, Array], expected: dict[str, Array]) -> None:
    if any(
        name not in carried or carried[name].shape != like.shape for name, like in expected.items()
    ):
        raise ValueError(
            "`resume` comes from a problem with other constraints or bounds; pass the same ones, "
            "or start afresh with x0=result.x."
        )


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case whose condition holds, or else `RUNNING`."""
    status = xp.int32(RUNNING)
    for condition, outcome in reversed(cases):
        status = xp.where(condition, xp.int32(outcome), status)
    return status


class Method(eqx.Module):
    """The base class of the values that `method=` takes."""

    @property
    def _name(self) -> str:
        """Methods of one name can resume each other's solves."""
        order, paper = getattr(self, "order", 2), getattr(self, "_paper", None)
        name = type(self).__name__ + ".as_published" * bool(paper)
        return name if order == 2 else f"{name}(order={order})"

    def _uses(self) -> dict[str, Callable[[Any, Array], Any]]:
        """For each field that may hold a user's part, a call of it as the solve at x would make."""
        return {}

    @abc.abstractmethod
    def _fit(self, problem: Problem, x: Array, goal: Goal) -> "Algorithm":
        """Settle every open choice for this problem, or raise if the method cannot solve it."""


class Algorithm(abc.ABC):
    """A method bound to a problem and a goal. Its state is a pytree with a `status` field.

    It sets `CONVERGED` only where a tolerance of the user's is met, and otherwise `PROPOSED`.
    """

    goal: Goal
    stops_early: ClassVar[bool] = False  # whether it heeds `target` and `min_decrease`
    tests_higher_orders: ClassVar[bool] = False  # and `curvature_tol` and `third_order_tol`

    @property
    def proposes(self) -> bool:
        """Whether the status can become `PROPOSED`."""
        return self.goal.tol is None

    @property
    def may_meet_tol_at_saddle(self) -> bool:
        """Whether the certificate is to look for negative curvature where `tol` is met."""
        return False

    @abc.abstractmethod
    def init(self, x: Array, carried: dict[str, Array] | None) -> Any: ...

    @abc.abstractmethod
    def step(self, state: Any, spare: Array, extent: Array | None) -> tuple[Any, Judged, Work]:
        """Judge the pending trial point and propose the next, if any steps are `spare`.

        `extent` is the largest |xᵢ| so far, for an algorithm that `proposes`.
        """

    @abc.abstractmethod
    def report(self, state: Any) -> Report: ...

    @abc.abstractmethod
    def finish(self, state: Any) -> Solution: ...

    def candidate(self, state: Any) -> Candidate:
        solution = self.finish(state)
        return Candidate(solution.x, solution.multipliers)

    def restarts(self, state: Any) -> Array | bool:
        """Whether the steps have only paused, to go on in other units."""
        return False

    @abc.abstractmethod
    def reconsider(self, state: Any, x: Array, moved: Array) -> Any:
        """The state from which to go on at x, after a pause or the certificate's refusal.

        x is the current point, unless the certificate has `moved` to a lower one.
        """
