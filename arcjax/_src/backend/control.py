"""Loops and branches: JAX's under the compiled driver, and Python's on the host."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from arcjax._src.backend import meshes
from arcjax._src.backend.config import known_platform
from arcjax._src.backend.namespace import running, xp

T = TypeVar("T")
# From this many entries, a pass over a vector takes far longer than a branch.
LONG_PASS = 2**16
# An accelerator waits for the host at a branch, and could read about this many entries meanwhile.
LONG_ACCELERATED_PASS = 2**22


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if running.host is not None and not np.ndim(condition):
        return chosen if condition else other
    return jax.tree.map(lambda a, b: a if a is b else xp.where(condition, a, b), chosen, other)


def replaced_if(condition: Array, replacement: Callable[[], T], value: T) -> T:
    """`select` for a cheap replacement, which the host computes only if it is chosen."""
    if running.host is not None:
        return replacement() if condition else value
    return select(condition, replacement(), value)


def computed_once(tree: T) -> T:
    """The same values, which XLA would otherwise compute again in each kernel that reads them."""
    return lax.optimization_barrier(tree) if running.host is None else tree


def _varying_alike(function: Callable[..., T], *inputs: Any) -> tuple[Callable[..., T], Any]:
    """Within `shard_map`, a loop's carry must vary between devices from its start if it ever does.

    This gives the function with its outputs cast alike, and the cast.
    """
    if not meshes.in_shard_map():
        return function, lambda tree: tree
    traced = jax.jit(function, inline=True)  # If no input is cast, this one trace serves.
    axes = meshes.varying_axes((inputs, traced.eval_shape(*inputs)))
    cast = functools.partial(meshes.varying, axes)
    return lambda *given: cast(traced(*given)), cast


def as_arrays(tree: T) -> T:
    """With each Python number as an array of a fixed dtype, as a loop's carry needs it."""
    if running.host is not None:
        return jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else xp.asarray(leaf), tree)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry held to the types that it starts with."""
    start = as_arrays(start)
    if (host := running.host) is not None:
        carried = len(jax.tree.leaves(start))
        carry = start
        while going(carry):
            host.count_trip(carried)
            carry = same_types(body(carry), start)
        return carry
    step, cast = _varying_alike(lambda carry: same_types(body(carry), start), start)
    return lax.while_loop(going, step, cast(start))


def fori_loop(
    lower: Any, upper: Any, body: Callable[[Any, T], T], start: T, unroll: int | None = None
) -> T:
    if (host := running.host) is not None:
        for index in np.arange(lower, upper, dtype=np.int32):
            host.count_trip(1)
            start = body(index, start)
        return start
    step, cast = _varying_alike(body, upper, start)
    return lax.fori_loop(lower, upper, step, cast(start), unroll=unroll)


def scan(body: Callable[..., Any], start: Any, rows: Any, reverse: bool = False) -> Any:
    """Only for the compiled driver, as a trip would take the host far longer than its work."""
    first = jax.tree.map(lambda row: row[0], rows) if meshes.in_shard_map() else None
    step, cast = _varying_alike(body, start, first)
    return lax.scan(step, cast(start), rows, reverse=reverse)


def _alike(*branches: Callable[[], T]) -> Sequence[Callable[[], T]]:
    """The branches of one choice, whose results within `shard_map` must all vary if one does."""
    if not meshes.in_shard_map():
        return branches
    traced = [jax.jit(branch, inline=True) for branch in branches]
    axes = meshes.varying_axes([branch.eval_shape() for branch in traced])
    return [lambda branch=branch: meshes.varying(axes, branch()) for branch in traced]


def cond(condition: Any, chosen: Callable[[], T], other: Callable[[], T]) -> T:
    if running.host is not None:
        return chosen() if condition else other()
    return lax.cond(condition, *_alike(chosen, other))


def by_platform(cpu: Callable[[], T], others: Callable[[], T]) -> T:
    """The first on the CPU, and the second on an accelerator.

    Unless the platform is known already, both are traced, and lowering drops one.
    """
    if running.host is not None:
        return cpu()
    if (platform := known_platform.value) is not None:
        return cpu() if platform == "cpu" else others()
    cpu, others = _alike(cpu, others)
    return lax.platform_dependent(cpu=cpu, default=others)


def on_each_platform(cpu: Callable[[], Any], others: Callable[[], Any]) -> tuple[Any, Any]:
    """Results of different shapes, each of which only its own branch of `by_platform` may read."""
    if (platform := known_platform.value) is not None:
        return (cpu(), None) if platform == "cpu" else (None, others())
    first, second = (jax.jit(function, inline=True) for function in (cpu, others))

    def zeros(function: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), function.eval_shape())

    return by_platform(lambda: (first(), zeros(second)), lambda: (zeros(first), second()))


def in_any_lane(flag: Array) -> Array:
    """The flag, or under vmap one for all lanes, so that a loop on it selects nothing by lane."""
    return _over_lanes(flag) if running.host is None else flag


_over_lanes = custom_vmap(lambda flag: flag)
_over_lanes.def_vmap(lambda _, __, flags: (_over_lanes(jnp.any(flags)), False))


def same_types(tree: T, like: T) -> T:
    if running.host is None:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, jax.tree.leaves(like), strict=True)
    return structure.unflatten(
        [a if getattr(a, "dtype", None) is b.dtype else xp.asarray(a, b.dtype) for a, b in pairs]
    )


def updated_if(condition: Array, update: Callable[[Array, T], T], value: T) -> T:
    """`update(True, value)`, in place, if `condition` holds; under vmap, if some lane needs it."""
    once = lambda carry: (xp.array(False), update(*carry))
    return while_loop(lambda carry: carry[0], once, (condition, value))[1]


def rarely(condition: Array, function: Callable[[Any], T], argument: Any, otherwise: T) -> T:
    """`function(argument)` if `condition` holds. Under vmap, it runs only if some lane needs it."""
    if running.host is not None:
        return function(argument) if condition else as_arrays(otherwise)
    # Reading the flag keeps XLA from hoisting the work out of the loop.
    zeros = jax.tree.map(jnp.zeros_like, argument)
    return updated_if(condition, lambda flag, _: function(select(flag, argument, zeros)), otherwise)


def if_needed(needed: Array, size: int, function: Callable[[], T], otherwise: T) -> T:
    """`function()`, a pass over `size` entries, whose result matters only if `needed`."""
    if size < LONG_PASS:
        return function()
    branch = lambda: cond(needed, function, lambda: otherwise)
    return branch() if size >= LONG_ACCELERATED_PASS else by_platform(branch, function)


def with_leaves(tree: T, positions: list[int], values: list[Any]) -> T:
    """The tree with `values` in place of its leaves at these positions."""
    (leaves, structure), replaced = (
        jax.tree.flatten(tree),
        dict(zip(positions, values, strict=True)),
    )
    return structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves))
