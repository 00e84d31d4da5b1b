"""Large batches of small solves, taken a group of lanes at a time on the CPU.

A group's arrays stay in the cache, and its lanes wait only for the slowest among them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from arcjax._src.kernels.control import with_leaves

# Entries of one array over a group's lanes, and the limits on their number.
GROUP_ENTRIES, FEWEST_LANES, MOST_LANES = 2**12, 32, 64


def in_groups(function: Callable[[Any], Any], width: int) -> Callable[[Any], Any]:
    """`function`, with that rule for vmap. `width` is the size of its largest array."""
    if jax.device_count() > 1:  # The lanes may be sharded, and groups would gather them.
        return function
    function = jax.jit(function, inline=True)  # so that each route reuses one trace
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def _(lanes: int, batched: Any, tree: Any) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(tree)
        moving = [i for i, flag in enumerate(jax.tree.leaves(batched)) if flag]
        count = lanes // max(FEWEST_LANES, min(GROUP_ENTRIES // width, MOST_LANES))

        @jax.vmap
        def together(parts: list[Any]) -> Any:
            return function(with_leaves(tree, moving, parts))

        def by_group(parts: list[Any]) -> Any:
            size = -(-lanes // count)
            order = jnp.minimum(jnp.arange(count * size), lanes - 1).reshape(count, size)
            output = lax.map(lambda rows: together([part[rows] for part in parts]), order)
            return jax.tree.map(
                lambda leaf: leaf.reshape(count * size, *leaf.shape[2:])[:lanes], output
            )

        parts = [leaves[i] for i in moving]
        output = (
            together(parts)
            if count < 2
            else lax.platform_dependent(parts, cpu=by_group, default=together)
        )
        return output, jax.tree.map(lambda _: True, output)

    return grouped
