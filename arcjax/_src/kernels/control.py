"""Control flow for compiled loops."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def computed_once(tree: T) -> T:
    """The same values, which XLA would otherwise compute again in each kernel that reads them."""
    return lax.optimization_barrier(tree)


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, with the carry held to the types that it starts with."""
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), start)
    return lax.while_loop(going, lambda carry: same_types(body(carry), start), start)


@custom_vmap
def in_any_lane(flag: Array) -> Array:
    """The flag, or under vmap one for all lanes, so that a loop on it selects nothing by lane."""
    return flag


in_any_lane.def_vmap(lambda _, __, flags: (in_any_lane(jnp.any(flags)), False))


def same_types(tree: T, like: T) -> T:
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), tree, like)


def rarely(condition: Array, function: Callable[[Array], T], argument: Array, otherwise: T) -> T:
    """`function(argument)` if `condition` holds. Under vmap, it runs only if some lane needs it."""

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        # Reading the flag keeps XLA from hoisting the work out of the loop.
        return jnp.array(False), function(jnp.where(carry[0], argument, 0))

    return while_loop(lambda carry: carry[0], once, (condition, otherwise))[1]


def differentiable_where(condition: Array, function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, whose derivative is zero, and never NaN, unless `condition` holds."""

    def gate(leaf: Any) -> Any:
        return (
            _gate(condition, leaf) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else leaf
        )

    return jax.tree.map(gate, function(*jax.tree.map(gate, arguments)))


@jax.custom_jvp
def _gate(condition: Array, value: Array) -> Array:
    return value


_gate.defjvps(None, lambda tangent, _, condition, value: jnp.where(condition, tangent, 0))


def with_leaves(tree: T, positions: list[int], values: list[Any]) -> T:
    """The tree with `values` in place of its leaves at these positions."""
    (leaves, structure), replaced = (
        jax.tree.flatten(tree),
        dict(zip(positions, values, strict=True)),
    )
    return structure.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves))
