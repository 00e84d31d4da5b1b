"""Criticality of orders 2 and 3, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import arcjax
from arcjax import ARC, ARp

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def ledge(x):
    """Its inflection is at 0, and its minimum is −27/256."""
    u = ROTATION @ x
    return u[0] ** 3 + u[0] ** 4 + u[1:] @ u[1:]


@pytest.mark.parametrize(
    "fun, x, expected",
    [
        (lambda x: x**3, 0.0, [0, 0, 6]),
        (lambda x: x**3, 1e-3, [3e-6, 0, 6]),
        (lambda x: x**4, 0.0, [0, 0, 0]),
        (lambda x: x**2 + x**3, 0.0, [0, 0, 0]),
        (lambda x: x[0] ** 2 - 2 * x[1] ** 2, [0.0, 0.0], [0, 4, 0]),
        (lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2, [0.0, 0.0], [0, 0, 12]),
        (ledge, np.zeros(4), [0, 0, 6]),
    ],
)
def test_the_measures(fun, x, expected):
    for order in 1, 2, 4:
        close(arcjax.taylor(fun, x, order).criticality(), expected[:order])


@pytest.mark.parametrize(
    "method",
    [ARC.as_published(subproblem=arcjax.Lanczos()), ARC(subproblem=arcjax.Cauchy()), ARp(3), None],
)
def test_a_solve_leaves_a_saddle_that_is_deeper_than_curvature_tol(method):
    fun = lambda x: (x[0] ** 2 - 1) ** 2 / 400 + x[1] ** 2 / 200  # At x₀ = 0, λ_min is −0.01.
    solve = lambda allowed: arcjax.minimize(
        fun, [0.0, 0.0], method=method, tol=1e-9, curvature_tol=allowed
    )
    result = jax.vmap(solve)(jnp.array([0.011, 0.009]))
    assert result.success.all()
    close(np.abs(result.x), [[0, 0], [1, 0]], 1e-6)


def test_curvature_tol_finds_what_a_short_probe_cannot():
    spectrum = np.r_[-1e-4, np.geomspace(1e-2, 1e2, 199)]
    fun = lambda x: spectrum @ x**2 / 2 + x[0] ** 4 / 4
    result = arcjax.minimize(fun, np.zeros(200), tol=1e-10, curvature_tol=1e-6)
    assert result.success
    close(np.abs(result.x[0]), 0.01, 1e-6)


@pytest.mark.parametrize(
    "method", [ARp(3), ARp(4), ARp.as_published(3), ARp(3, subproblem=arcjax.Lanczos())]
)
def test_a_solve_passes_an_inflection(method):
    starts = np.stack([np.zeros(4), ROTATION[0] * 1e-5, ROTATION.T @ [0.5, 1, -1, 1]])
    solve = lambda x: arcjax.minimize(ledge, x, method=method, tol=1e-7, third_order_tol=1e-3)
    result = jax.vmap(solve)(starts)
    assert result.success.all()
    close(result.fun, -27 / 256)


def test_a_flat_minimizer_passes_and_a_cube_does_not():
    options = {"method": ARp(3), "tol": 1e-6, "third_order_tol": 1e-4}
    quartic = arcjax.minimize(lambda x: 1 + x**4, 1.0, **options)
    assert quartic.success and 24 * abs(quartic.x) <= 1e-4
    cube = arcjax.minimize(lambda x: x**3, 0.0, **options)
    assert not cube.success and cube.fun < -1e100


def test_a_model_that_hides_the_saddle_gets_no_success():
    convex = ARp(tensors=lambda x, _: (2 * jnp.eye(2),))
    saddle = lambda x: x[0] ** 2 - x[1] ** 2
    assert not arcjax.minimize(saddle, [1, 0], method=convex, tol=1e-6, curvature_tol=1).success


@pytest.mark.parametrize(
    "name, options",
    [
        ("curvature_tol", {"curvature_tol": 1, "tol": None}),
        ("curvature_tol", {"curvature_tol": -1}),
        ("curvature_tol", {"curvature_tol": 1, "bounds": (0, 1)}),
        ("curvature_tol", {"curvature_tol": 1, "eq": jnp.sum}),
        ("curvature_tol", {"curvature_tol": 1, "method": ARp(1)}),
        ("third_order_tol", {"third_order_tol": 1}),
    ],
)
def test_a_tolerance_that_cannot_be_tested_is_refused(name, options):
    with pytest.raises(ValueError, match=f"`{name}`"):
        arcjax.minimize(ledge, np.ones(4), **{"tol": 1e-6} | options)
