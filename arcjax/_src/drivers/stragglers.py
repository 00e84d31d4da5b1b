"""A loop over a large batch on an accelerator, which does not carry ended lanes to the end.

Under `vmap`, every lane takes as many trips as the slowest. Here the whole batch runs only until
few lanes are left, and those go on as a small batch of their own. The loop's body then compiles
twice, so this is only for a batch whose trips take much longer than their kernels take to start.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from arcjax._src.backend import meshes
from arcjax._src.backend.config import likely_platform, own_modes
from arcjax._src.backend.control import as_arrays, same_types, select, while_loop
from arcjax._src.tracing import jaxprs

T = TypeVar("T")
# The small batch holds one lane in this many.
THINNING = 8
# The least bytes that all lanes carry. A trip moves about ten times as many, which outlasts the
# starts of its kernels.
LARGE_CARRY = 2**28


def while_going(advance: Callable[[T], T], start: T) -> T:
    """Apply `advance` to a carry for as long as its field `going` holds."""
    # With several devices the lanes may be sharded, and to pick some out would gather them all.
    if likely_platform() == "cpu" or jax.device_count() > 1 or meshes.in_shard_map():
        return _plain(advance, start)
    start = as_arrays(start)
    # The rule outlives this trace, and so must not hold its tracers.
    jaxpr, closed_over, _ = jaxprs.traced(lambda carry: same_types(advance(carry), start), start)
    structure = jax.tree.structure(start)

    def step(constants: list[Any], carry: Any) -> Any:
        return structure.unflatten(jaxprs.evaluate(jaxpr, *constants, *jax.tree.leaves(carry)))

    def alone(constants: list[Any], carry: Any) -> Any:
        return _plain(functools.partial(step, constants), carry)

    loop = custom_vmap(alone)

    @loop.def_vmap
    @own_modes()
    def _(lanes: int, batched: Any, constants: list[Any], carry: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        spread = jax.vmap(lambda _, carry: carry, axes, axis_size=lanes)
        whole = jax.eval_shape(spread, constants, carry)
        if lanes < THINNING or sum(map(_bytes, jax.tree.leaves(whole))) < LARGE_CARRY:
            end = jax.vmap(alone, axes)(constants, carry)
        else:
            end = _in_two_stages(step, constants, batched[0], spread(constants, carry))
        return end, jax.tree.map(lambda _: True, end)

    return loop(closed_over, start)


def _plain(advance: Callable[[Any], Any], start: Any) -> Any:
    return while_loop(lambda carry: carry.going, advance, start)


def _bytes(array: Any) -> int:
    return array.size * array.dtype.itemsize


def _in_two_stages(
    step: Callable[[list[Any], Any], Any], constants: list[Any], batched: list[bool], start: Any
) -> Any:
    """All of `start` has an axis of lanes, and so have the `constants` that are `batched`."""
    axes = [0 if flag else None for flag in batched]

    def until(left: int, constants: list[Any], start: Any) -> Any:
        lane = lambda constants, carry: select(carry.going, step(constants, carry), carry)
        trip = functools.partial(jax.vmap(lane, (axes, 0)), constants)
        return while_loop(lambda carry: jnp.sum(carry.going) > left, trip, start)

    few = len(start.going) // THINNING
    most = until(few, constants, start)
    slowest = jnp.argsort(~most.going)[:few]

    def picked(array: Array) -> Array:
        return array.at[slowest].get(mode="promise_in_bounds", unique_indices=True)

    def put_back(array: Array, part: Array) -> Array:
        return array.at[slowest].set(part, mode="promise_in_bounds", unique_indices=True)

    own = [picked(array) if flag else array for array, flag in zip(constants, batched, strict=True)]
    return jax.tree.map(put_back, most, until(0, own, jax.tree.map(picked, most)))
