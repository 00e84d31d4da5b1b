"""What a fit minimizes: a likelihood as it is given, or a model's misfit to data."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from arcjax._src.api import dispatch
from arcjax._src.api.call import Call
from arcjax._src.api.flatten import Flattener
from arcjax._src.backend.config import debugs_nans
from arcjax._src.core.problem import Goal
from arcjax._src.fitting import model as models
from arcjax._src.fitting.snapshot import Snapshot
from arcjax._src.fitting.weights import Data, Weighted
from arcjax._src.tracing.packing import Packed, is_array


def _with_args(function: Callable[..., Any], args: Any, params: Any, x: Any, *_: Any) -> Any:
    return function(params, x, *args)


class Objective(NamedTuple):
    call: Call  # With `data`, its function is the user's model.
    data: Data | None = None

    def run(self, function: Callable[..., Any], *others: Any) -> Any:
        """`function(call, data, *others)`, by one of the drivers."""
        call, data = self
        if data is None:
            return dispatch.run(call, function, None, *others)
        if data.args is None:
            model = models.bound(call.function, data.x, call.args)
        else:
            model = models.bound(call.function, data.x, data.args)
            model = jax.tree_util.Partial(_with_args, model, data.args)
        call, rest = call._replace(function=model), data._replace(args=None)
        return dispatch.run(call, function, rest, *others, data=(data.x,))

    def kept(self) -> Packed:
        """All that defines it, and nothing of one solve. Like fits then have one structure."""
        unset: Any = dict.fromkeys(("start", "starts", "max_steps", "method", "monitor", "resume"))
        scale = self.call.f_scale
        call = self.call._replace(
            **unset,
            goal=Goal(),
            history=0,
            avoids_nan=False,
            f_scale=None if self.call.loss in (None, "linear") else _as_array(scale),
        )
        objective = Objective(call, self.data and self.data._replace(omit=True))
        return Packed.of(jax.tree.map(_own_copy, objective))

    @staticmethod
    def restored(kept: Packed) -> "Objective":
        return jax.tree.map(
            lambda leaf: leaf.value if type(leaf) is Snapshot else leaf, kept.unpack()
        )

    def starting_at(self, start: Any, max_steps: int) -> "Objective":
        """One that was kept, ready for another solve."""
        call = self.call._replace(
            start=start, max_steps=np.int32(max_steps), avoids_nan=debugs_nans()
        )
        return self._replace(call=call)


def _own_copy(leaf: Any) -> Any:
    """The user may go on to refill a NumPy array, or to change what a function reads."""
    if is_array(leaf):
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
    return leaf if isinstance(leaf, str | int | float) else Snapshot(leaf)


def _as_array(number: Any) -> Any:
    return number if hasattr(number, "dtype") else np.float64(number)


def flattener(call: Call, weighted: Weighted | None, x: Any) -> Flattener:
    """For a staged call: on data with these predictors, or of a likelihood."""
    if weighted is None:
        return Flattener(call)

    def residuals(params: Any, *args: Any) -> Any:
        output = call.function(params, x, *args)
        if call.has_aux:
            return weighted.residuals(output[0]), output[1]
        return weighted.residuals(output)

    flat = Flattener(call._replace(function=residuals))
    flat.valid &= weighted.valid
    resolution = weighted.resolution(flat.problem.precision).astype(flat.x.dtype)
    flat.problem = dataclasses.replace(flat.problem, resolution=lax.stop_gradient(resolution))
    return flat
