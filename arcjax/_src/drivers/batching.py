"""Batches of solves, in which the lanes that run together all wait for the slowest.

On the CPU, a solve whose lanes have little work to share is fastest one lane at a time. Others go
in groups, whose arrays stay in the cache. An accelerator runs all lanes together, unless their
factors would not fit in its memory.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from arcjax._src.backend.config import own_modes
from arcjax._src.backend.control import by_platform, with_leaves
from arcjax._src.backend.namespace import running
from arcjax._src.backend.queries import vmap
from arcjax._src.core.problem import Problem
from arcjax._src.drivers.default_precision import default_on_cpu
from arcjax._src.drivers.native import suits_single_lanes
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.packing import Packed

# Entries of one array over a group's lanes, and the limits on their number.
GROUP_ENTRIES, FEWEST_LANES, MOST_LANES = 2**12, 32, 64
# The most entries in the dense factors of an accelerator's group. A solve holds a few copies.
FACTOR_ENTRIES = 2**27


def _largest_factor(jaxpr: Any) -> int:
    """The entries of the largest matrix that it gives to Cholesky's factorization."""
    factored = (e for e in jaxprs.equations(jaxpr) if e.primitive is lax.linalg.cholesky_p)
    return max((equation.invars[0].aval.size for equation in factored), default=0)


def _map_in_groups(lane: Callable[[list[Any]], Any], parts: list[Any], count: int) -> Any:
    """`jax.vmap(lane)(parts)`, in so many groups, one after another."""
    lanes = len(parts[0])
    if count == lanes:
        return lax.map(lane, parts)
    if count == 1:
        return jax.vmap(lane)(parts)
    each = -(-lanes // count)
    order = jnp.minimum(jnp.arange(count * each), lanes - 1).reshape(count, each)
    output = lax.map(lambda rows: jax.vmap(lane)([part[rows] for part in parts]), order)
    return jax.tree.map(lambda leaf: leaf.reshape(count * each, *leaf.shape[2:])[:lanes], output)


def _in_groups(function: Callable[[Any], Any], problem: Problem, size: int) -> Callable[[Any], Any]:
    """`function`, which solves `problem` in `size` variables, with that rule for vmap."""
    if jax.device_count() > 1:  # The lanes may be sharded, and groups would gather them.
        return default_on_cpu(function)
    function = jax.jit(function, inline=True)  # so that each route reuses one trace
    grouped = custom_vmap(default_on_cpu(function))
    # The rule outlives this trace, and so must not hold the problem's tracers.
    width, constrained = problem.width, problem.constrained

    @grouped.def_vmap
    @own_modes()
    def _(lanes: int, batched: Any, tree: Any) -> tuple[Any, Any]:
        leaves = jax.tree.leaves(tree)
        moving = [i for i, flag in enumerate(jax.tree.leaves(batched)) if flag]
        parts = [leaves[i] for i in moving]
        shared = max(
            (jnp.size(leaf) for i, leaf in enumerate(leaves) if i not in moving), default=0
        )

        def lane(parts: list[Any]) -> Any:
            return function(with_leaves(tree, moving, parts))

        def in_groups(count: int) -> Callable[[], Any]:
            return functools.partial(_map_in_groups, lane, parts, count)

        on_cpu = max(lanes // max(FEWEST_LANES, min(GROUP_ENTRIES // width, MOST_LANES)), 1)
        if suits_single_lanes(constrained, width, size, shared):
            on_cpu = lanes
        first = lambda: lane([part[0] for part in parts])
        factors = lanes and lanes * _largest_factor(jax.make_jaxpr(first)())
        elsewhere = min(max(-(-factors // FACTOR_ENTRIES), 1), lanes)
        cpu = default_on_cpu(in_groups(on_cpu), repeats=lanes if on_cpu > 1 else 1)
        output = cpu() if on_cpu == elsewhere else by_platform(cpu, in_groups(elsewhere))
        return output, jax.tree.map(lambda _: True, output)

    return grouped


def grouped_for(
    function: Callable[[Problem, Any], Any], problem: Problem, size: int
) -> Callable[[Problem, Any], Any]:
    """The same for `function(problem, settings)`, which may close over no tracer."""
    if running.host is not None:
        return function
    structure = jax.tree.structure(problem)
    grouped = _in_groups(
        lambda given: function(structure.unflatten(given[0]), given[1].unpack()), problem, size
    )
    return lambda problem, settings: grouped((jax.tree.leaves(problem), Packed.of(settings)))


def in_lanes(
    function: Callable[[Problem, Any, Any], Any],
    problem: Problem,
    size: int,
    shared: Any,
    rows: Any,
) -> Any:
    """`function(problem, shared, row)` for each of the rows, as one batch."""
    grouped = grouped_for(lambda problem, given: function(problem, *given), problem, size)
    return vmap(lambda row: grouped(problem, (shared, row)))(rows)
