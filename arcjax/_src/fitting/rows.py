"""Which entries of a predictor belong to which values, and how to leave some out."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from arcjax._src.backend import checks
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.outline import without_rules
from arcjax._src.tracing.packing import is_array
from arcjax._src.tracing.primitives import ELEMENTWISE

Shape = tuple[int, ...]

# Operations that compute each row from that row alone, provided that they keep its axis. One that
# is missing here costs a compilation for each number of omitted rows, and nothing else.
_ROW_BY_ROW = ELEMENTWISE | {"broadcast_in_dim", "custom_jvp_call", "dot_general", "jit"}
_ROW_BY_ROW |= {"reduce_sum", "slice", "split", "squeeze", "transpose", "unstack"}


class Alignment:
    """A predictor's array, seen as [predictors, places, predictors], beside values of a shape."""

    def __init__(self, own: Shape, values: Shape, axis: int, view: Shape) -> None:
        self._own, self._values, self.axis, self._view = own, values, axis, view

    @staticmethod
    def of(own: Shape, values: Shape) -> "Alignment | None":
        long = [axis for axis, size in enumerate(own) if size != 1]
        sizes = tuple(own[axis] for axis in long)
        if not values:
            return None
        if sizes == values:
            return Alignment(own, values, long[0], (1, math.prod(values), 1))
        if sizes[1:] == values:  # SciPy's layout: one predictor in each row
            return Alignment(own, values, long[1], (sizes[0], math.prod(values), 1))
        if own[:1] == values[:1]:
            return Alignment(own, values, 0, (1, own[0], math.prod(own[1:])))
        return None

    def spoiled(self, gaps: Any) -> Any:
        """The values that these entries of the predictor spoil."""
        places = gaps.reshape(self._view).any((0, 2))[:, None]
        each = math.prod(self._values) // len(places)
        return checks.numpy_for(gaps).repeat(places, each).reshape(self._values)

    def needless(self, omitted: Any) -> Any:
        """The predictor's entries that only these omitted values need."""
        places = omitted.reshape(self._view[1], -1).all(1)[:, None]
        return checks.numpy_for(omitted).broadcast_to(places, self._view).reshape(self._own)

    def filled(self, array: Any, gaps: Any) -> Any:
        """With the next sound place's entries at each place with a gap, or else the last one's.

        So the first, the last, the extremes and the order are those of the sound places alone.
        """
        xp, count = checks.numpy_for(array, gaps), self._view[1]
        sound, places = ~gaps.reshape(self._view).any((0, 2)), np.arange(count)
        last = xp.max(xp.where(sound, places, 0))
        source = xp.minimum.accumulate(xp.where(sound, places, last)[::-1])[::-1]
        return xp.asarray(array).reshape(self._view)[:, source].reshape(self._own)


def only(kept: np.ndarray, tree: Any, values: Shape) -> Any:
    """The predictors of these rows."""

    def rows(leaf: Any) -> Any:
        alignment = Alignment.of(leaf.shape, values) if is_array(leaf) else None
        return leaf if alignment is None else leaf.take(np.flatnonzero(kept), alignment.axis)

    return jax.tree.map(rows, tree)


def _keeps_axis(equation: Any, count: int) -> bool:
    axes = lambda variables: [getattr(var.aval, "shape", ()).count(count) for var in variables]
    inputs, outputs = axes(equation.invars), axes(equation.outvars)
    if not any(inputs + outputs):
        return True
    return equation.primitive.name in _ROW_BY_ROW and max(inputs) <= 1 and set(outputs) == {1}


def keeps_rows(closed: Any, count: int) -> bool:
    """Whether no operation of this jaxpr combines any of the `count` rows."""
    return all(_keeps_axis(equation, count) for equation in jaxprs.equations(closed))


def are_independent(whole: Any, part: Any, count: int) -> bool:
    """Whether a model treats its `count` rows one by one, from its jaxprs for all and for some."""
    same: Callable[..., bool] = lambda a, b: (
        a is b or (not checks.is_traced(a, b) and np.array_equal(a, b))
    )
    first, second = without_rules(whole).values, without_rules(part).values
    return keeps_rows(whole, count) and len(first) == len(second) and all(map(same, first, second))
