"""One program for data sets of many lengths: the data get more rows, which have no weight.

This is only for a bare call of a model that treats its rows one by one.
"""

import collections
import contextlib
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from arcjax._src.backend.config import is_outermost
from arcjax._src.fitting import model as models
from arcjax._src.fitting import rows
from arcjax._src.fitting.objective import Objective
from arcjax._src.fitting.rows import Alignment
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.packing import is_array
from arcjax._src.tracing.traced import trace_at

# The host takes hardly longer over the first number of rows than over a few. Beyond the last, the
# added rows would cost a fit as much as a program of its own does.
SIZES = (512, 2048, 8192)
# A length that comes so many times in a row gets a program of its own, which runs faster.
SETTLED = 8
MOST_MODELS = 256


class _Lengths(NamedTuple):
    own: int  # the one that needs no more rows
    last: int
    repeats: int


_seen: collections.OrderedDict[Any, _Lengths] = collections.OrderedDict()
_lock = threading.Lock()


def _is_unusual(model: Any, length: int) -> bool:
    """Whether the model, which is known by its code, has been fitted to another length."""
    key = getattr(model, "__code__", type(model))
    with _lock:
        own, last, repeats = _seen.pop(key, None) or _Lengths(length, length, 0)
        repeats = repeats + 1 if length == last else 1
        own = length if repeats >= SETTLED else own
        _seen[key] = _Lengths(own, length, repeats)
        if len(_seen) > MOST_MODELS:
            _seen.popitem(last=False)
    return length != own


def _with_rows(tree: Any, length: int, size: int) -> Any:
    """The last row is repeated, since the model is known to take it."""

    def longer(leaf: Any) -> Any:
        alignment = Alignment.of(leaf.shape, (length,)) if is_array(leaf) else None
        if alignment is None:
            return leaf
        return np.take(np.asarray(leaf), np.minimum(np.arange(size), length - 1), alignment.axis)

    return jax.tree.map(longer, tree)


def _is_row_by_row(objective: Objective, x: Any, longer: Any, size: int) -> bool:
    call = objective.call

    def traced(x: Any) -> tuple[Any, Any]:
        model = models.bound(call.function, x, call.args)
        return trace_at("model", model, call.start, x, *call.args)

    names = lambda closed: [equation.primitive.name for equation in jaxprs.equations(closed)]
    given = traced(x)[0]
    # A model may refuse another length in any way, as one that has arrays of its own does.
    with contextlib.suppress(Exception):
        whole, output = traced(longer)
        alike = output.size == size and names(whole) == names(given)
        return alike and rows.are_independent(whole, given, size)
    return False


def padded(objective: Objective) -> Objective:
    """With one of a few numbers of rows, if that is likely to spare it a program of its own."""
    call, data = objective
    assert data is not None
    plain = not (data.correlated or call.has_aux) and data.sources is None and data.args is None
    if not (plain and is_outermost() and data.y.ndim == 1 and len(data.y) <= SIZES[-1]):
        return objective
    length = len(data.y)
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(data))
    if placed or not _is_unusual(call.function, length):
        return objective
    size = next(size for size in SIZES if size >= length)
    x, y = _with_rows((data.x, data.y), length, size)
    if not _is_row_by_row(objective, data.x, x, size):
        return objective
    sigma = np.full(size, np.inf, y.real.dtype)
    sigma[:length] = 1 if data.sigma is None else data.sigma
    return Objective(call, data._replace(x=x, y=y, sigma=sigma))


def unpadded(fields: dict[str, Any], objective: Objective) -> dict[str, Any]:
    """A fit's fields, with residuals for only the rows of this objective."""
    result, data = fields["result"], objective.data
    assert data is not None
    if result.residuals.shape == data.y.shape:
        return fields
    residuals = jax.device_put(np.asarray(result.residuals)[: len(data.y)])
    return fields | {"result": result._with(residuals=residuals)}
