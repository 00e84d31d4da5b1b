"""A limited-memory approximation of the Hessian."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from arcjax._src import checks
from arcjax._src.kernels.control import select
from arcjax._src.kernels.linalg import Operator, dot, epsilon, norm, quotient


class LBFGS(eqx.Module):
    """Pass as `hessian=` to build the model from gradients alone, by limited-memory BFGS.

    The approximation is positive definite, so the solve cannot tell a saddle from a minimizer.

    Args:
        pairs: How many past steps to remember.
    """

    pairs: int = eqx.field(static=True, default=10)

    def __check_init__(self) -> None:
        checks.whole_number("pairs", self.pairs, 1)


class Pairs(NamedTuple):
    """Past steps and the gradient's changes over them, oldest first; unused rows are zero."""

    steps: Array
    changes: Array

    def add(self, step: Array, change: Array) -> "Pairs":
        convex = dot(step, change) > epsilon(step) ** 0.5 * norm(step) * norm(change)
        rows = (
            jnp.concatenate([old[1:], new[None]])
            for old, new in zip(self, (step, change), strict=True)
        )
        return select(convex, Pairs(*rows), self)

    def product(self) -> Operator:
        """B = γI + Σ (bbᵀ − aaᵀ), the unrolled form of Nocedal and Wright (2006), 7.2."""
        steps, changes = self
        gamma = quotient(dot(changes[-1], changes[-1]), dot(steps[-1], changes[-1]))
        gains = quotient(changes, jnp.sqrt(dot(steps, changes))[:, None])

        def apply(gains: Array, losses: Array, vector: Array) -> Array:
            return gamma * vector + (gains @ vector) @ gains - (losses @ vector) @ losses

        def add_loss(i: Array, losses: Array) -> Array:
            earlier = (jnp.arange(len(steps)) < i)[:, None]
            image = apply(earlier * gains, losses, steps[i])
            return losses.at[i].set(quotient(image, jnp.sqrt(dot(steps[i], image))))

        losses = lax.fori_loop(0, len(steps), add_loss, jnp.zeros_like(steps))
        return lambda vector: apply(gains, losses, vector)


def no_pairs(count: int, like: Array) -> Pairs:
    empty = jnp.zeros((count, like.size), like.dtype)
    return Pairs(empty, empty)
