"""Stops that claim no minimizer: at a value of f, and where f falls too slowly."""

import dataclasses
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.namespace import xp
from arcjax._src.core.problem import Goal

# The steps over which progress is measured, unless the user says
PATIENCE = 50
# A fit with no tolerance is never stopped before this many evaluations and products, which is
# more than a network needs to get a useful loss.
BUDGET = 3000
# After that it is too slow if a window gains under this share of all that has been gained since the
# first. The first window is left out, since a wild start would dwarf the rest.
SLOW_SHARE = 0.05
# Gains that shrink by this factor from window to window are converging, and will soon end.
CONVERGING = 4
# About this many columns of an explicit Hessian cost as much as one product.
COLUMNS_AT_ONCE = 10


class Window(NamedTuple):
    steps: Array  # in this window so far
    mark: Array  # f at its start
    gain: Array  # of the last window
    base: Array  # f after the first window; NaN until then
    work: Array  # evaluations and products so far
    warned: Array  # a window has been too slow, so that the next such one is the last


@dataclasses.dataclass(frozen=True)
class Pace:
    goal: Goal
    budgeted: bool  # whether the default rule applies

    def blank(self, zero: Array) -> Window | None:
        if self.goal.min_decrease is None and not self.budgeted:
            return None
        return Window(xp.int32(0), zero + xp.nan, zero, zero + xp.nan, zero, xp.array(False))

    def charged(self, window: Window | None, products: Array, dense: bool) -> Window | None:
        spent = 1 + products / (COLUMNS_AT_ONCE if dense else 1)
        return window and window._replace(work=window.work + spent.astype(window.work.dtype))

    def reached(self, value: Array) -> Array | bool:
        return False if self.goal.target is None else value <= self.goal.target

    def review(
        self, last: Window | None, value: Array, stepped: Array
    ) -> tuple[Window | None, Array | bool]:
        """The window at a point with this value, and whether it has ended with too little gain."""
        if last is None:
            return None, False
        patience, least = self.goal.patience, self.goal.min_decrease
        steps, mark = last.steps + stepped, xp.where(xp.isnan(last.mark), value, last.mark)
        ends, gain = steps >= (PATIENCE if patience is None else patience), mark - value
        if least is None:
            slow = (gain < SLOW_SHARE * (last.base - value)) & (CONVERGING * gain > last.gain)
            slow = slow & (last.work >= BUDGET)
            warned, slow = last.warned | ends & slow, slow & last.warned
        else:
            warned, slow = last.warned, xp.maximum(gain, 0) < least
        base = xp.where(ends & xp.isnan(last.base), value, last.base)
        window = Window(
            steps * ~ends,
            xp.where(ends, value, mark),
            xp.where(ends, gain, last.gain),
            base,
            last.work,
            warned,
        )
        return window, ends & slow
