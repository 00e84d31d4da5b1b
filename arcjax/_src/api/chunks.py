"""`sum_over_chunks`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from arcjax._src.backend import checks


def sum_over_chunks(loss: Callable[..., Any], chunk_size: int) -> Callable[..., Array]:
    """Make a loss whose derivatives take the memory of one chunk of the data.

    Args:
        loss: `loss(x, *data)`, which returns the sum over the rows that it is given.
        chunk_size: Rows in a chunk; the last may have fewer. Every array in `data` is cut along
            its first axis, and scalars are passed whole.

    Returns:
        A function with the arguments of `loss`. Pass the data through `args`.

    Examples:
        >>> import arcjax, jax.numpy as jnp
        >>> loss = arcjax.sum_over_chunks(lambda x, rows: jnp.sum((rows - x) ** 2), 4)
        >>> round(float(arcjax.minimize(loss, 0.0, args=(jnp.arange(11.0),)).x), 4)
        5.0
    """
    checks.function("loss", loss, "loss(x, *data)")
    checks.whole_number("chunk_size", chunk_size, 1)

    def total(x: Any, *data: Any) -> Array:
        lengths = {leaf.shape[0] for leaf in jax.tree.leaves(data) if getattr(leaf, "ndim", 0)}
        if len(lengths) != 1:
            raise ValueError(
                f"The data in `args` have first axes of lengths {sorted(lengths)}; pass arrays "
                "with one row for each sample, and close the loss over any others."
            )
        count, left = divmod(lengths.pop(), chunk_size)

        def part(start: Array | int, size: int) -> Array:
            def cut(leaf: Any) -> Any:
                return (
                    lax.dynamic_slice_in_dim(leaf, start, size)
                    if getattr(leaf, "ndim", 0)
                    else leaf
                )

            return loss(x, *jax.tree.map(cut, data))

        def recomputed(start: Array | int, size: int) -> Array:
            """Each derivative cuts its chunk again, and so stores nothing from the pass before."""
            return jax.checkpoint(lambda: part(start, size), prevent_cse=False)()  # pyright: ignore[reportPrivateImportUsage]

        parts = [recomputed(count * chunk_size, left)] if left or not count else []
        if count:
            sums = lax.map(lambda i: recomputed(i * chunk_size, chunk_size), jnp.arange(count))
            parts.append(jnp.sum(sums))
        return sum(parts[1:], parts[0])

    return total
