"""Test functions that several benchmarks share."""

import jax.numpy as jnp


def rosenbrock(along, across):
    return jnp.sum((along - 1) ** 2 + 100 * (across - along**2) ** 2)
