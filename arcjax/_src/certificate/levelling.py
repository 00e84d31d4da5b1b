"""A loss that falls toward 0 without end, as a cross-entropy does on classes that are separable.

Each step still removes a good share of it, so no method would ever propose a point.
"""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import if_needed, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.path import Path
from arcjax._src.certificate.site import MOVED
from arcjax._src.certificate.walks import RATIO
from arcjax._src.core.problem import Problem

# The steps over which the variables' drift is first measured. Each false alarm doubles them.
FIRST_WINDOW = 8
# A drift counts if it moves some variable by this share of its size.
LEAST_DRIFT = 1e-3
# f is evaluated at 4, 16, … times the drift, up to a billion times.
LENGTHS = 15


class Drift(NamedTuple):
    anchor: Array  # x when the window began
    steps: Array  # since then, with f next to 0
    window: Array

    @staticmethod
    def starting(problem: Problem, x: Array) -> "Drift | None":
        """Only a function such as exp gets so near to its limit within the dtype's range."""
        watched = problem.flattens and not problem.squares and not problem.constrained
        return Drift(x, xp.int32(0), xp.int32(FIRST_WINDOW)) if watched else None

    def after(self, problem: Problem, path: Path, x: Array, value: Array) -> "Drift":
        vanished = xp.abs(value) <= problem.precision.accuracy * path.peak
        begins = vanished & (self.steps == 0)
        moved = lambda: xp.where(begins, x, self.anchor)
        anchor = if_needed(begins, x.size, moved, self.anchor)
        return Drift(anchor, vanished * (self.steps + 1), self.window)

    @property
    def due(self) -> Array:
        return self.steps > self.window

    def renewed(self) -> "Drift":
        return Drift(self.anchor, xp.where(self.due, 0, self.steps), self.window * (1 + self.due))


class _Walk(NamedTuple):
    number: Array
    length: Array
    value: Array
    rose: Array


def runs_off(
    problem: Problem, path: Path, drift: Drift, x: Array, value: Array
) -> tuple[Array, Array]:
    """The variables along which f never rises again, and the evaluations that this took.

    The direction is their recent drift, or failing that their whole way from the origin.
    """
    sizes = path.sizes(x)
    recent = x - drift.anchor
    reach = xp.max(xp.abs(recent) / sizes)
    # What the other variables still move by is rounding, which a long walk would magnify.
    moving = xp.abs(recent) > MOVED**2 * reach * sizes
    directions = xp.stack([recent, x - path.origin]) * moving

    def advance(last: _Walk) -> _Walk:
        there = x + last.length * directions[last.number // LENGTHS]
        inside = there if problem.domain is None else problem.domain.project(there)
        reached = problem.oracle.trial(inside, False).value
        falls = (reached <= last.value + problem.precision.noise(last.value)) & (reached >= 0)
        falls = falls & xp.all(inside == there)
        again = ~falls & (last.number < LENGTHS)
        return _Walk(
            xp.where(again, LENGTHS, last.number + 1),
            xp.where(again, 1, RATIO * last.length),
            xp.where(again, value, reached),
            ~falls & ~again,
        )

    def going(carry: tuple[Array, _Walk]) -> Array:
        evaluations, last = carry
        done = (last.number % LENGTHS == 0) & (last.length > 1)
        return ~last.rose & ~done

    start = _Walk(xp.int32(0), xp.ones_like(value), value, ~(drift.due & (reach >= LEAST_DRIFT)))
    evaluations, end = while_loop(going, lambda c: (c[0] + 1, advance(c[1])), (xp.int32(0), start))
    return ~end.rose & (xp.abs(recent) > MOVED * reach * sizes), evaluations
