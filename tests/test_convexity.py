"""The proof from a function's form that it has no saddle, beside its Hessian's eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import arcjax
from arcjax._src.tracing import jaxprs
from arcjax._src.tracing.convexity import is_convex

pytestmark = pytest.mark.usefixtures("standard_promotion")
A = np.random.default_rng(0).normal(size=(6, 4))
Y = np.array([0.0, 1, 1, 0, 1, 0])
LABELS = np.array([0, 1, 1])


@jax.custom_jvp
def lying(x):
    return x**2


lying.defjvp(lambda primals, tangents: (lying(*primals), -2 * primals[0] * tangents[0]))

CONVEX = [
    lambda x: jnp.mean((A @ x - Y) ** 2) + 0.1 * x @ x,
    lambda x: jnp.mean(jax.nn.softplus(A @ x) - Y * (A @ x)),
    lambda x: jnp.sum(jnp.exp(A @ x) - Y * (A @ x)),
    lambda x: optax.softmax_cross_entropy_with_integer_labels((A @ x).reshape(3, 2), LABELS).mean(),
    lambda x: -jax.nn.log_softmax(A @ x)[2],
    lambda x: -jnp.sum(jnp.log(9 - x**2)),
]
SADDLED = [
    lambda x: x[0] * x[1],
    lambda x: x[:2] @ x[2:],
    lambda x: x @ (A[:4] @ x),
    lambda x: (A[0] * x) @ x,
    lambda x: -0.1 * x @ x,
    lambda x: A[0] @ x**2,
    lambda x: jnp.sum(x**3),
    lambda x: jnp.sum((x**2 - 1) ** 2),
    lambda x: jnp.sum(jnp.log1p(x**2)),
    lambda x: jnp.sum(jnp.exp(-(x**2))),
    lambda x: jnp.sum(jnp.log(jnp.exp(x**2) - 0.99)),
    lambda x: jnp.sum(jnp.abs(x**2 - 9)),
    lambda x: jnp.sum(jax.nn.softplus(-(x**2))),
    lambda x: jnp.sum(jnp.zeros(4).at[:2].subtract(x[:2] ** 2)),
    lambda x: jnp.sum(((x * 1j) ** 2).real),
    lambda x: jnp.sum(lying(x)),
]


def proven(f):
    return is_convex(jaxprs.traced(f, np.ones(4))[0])


def least_eigenvalue(f):
    points = np.random.default_rng(1).uniform(-2, 2, (40, 4))
    return np.linalg.eigvalsh(jax.jit(jax.vmap(jax.hessian(f)))(points)).min()


@pytest.mark.parametrize("f", CONVEX)
def test_the_usual_convex_losses_are_known(f):
    assert proven(f) and least_eigenvalue(f) > -1e-12


@pytest.mark.parametrize("f", SADDLED)
def test_no_function_with_negative_curvature_passes(f):
    assert least_eigenvalue(f) < -1e-3 and not proven(f)


def test_only_a_function_that_may_have_a_saddle_pays_for_the_search():
    weights = np.linspace(1, 9, 500)
    options = {"x0": np.zeros(500), "tol": 1e-8}
    convex = arcjax.minimize(lambda x: jnp.sum((weights * x) ** 2), **options)
    saddled = arcjax.minimize(
        lambda x: jnp.sum((weights * x) ** 2) + 2 * jnp.cos(x[0] * 2), **options
    )
    assert convex.success and convex.stats.hessian_products < 20
    assert saddled.success and saddled.fun < 1.9
