import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import arcjax

THETA, START = np.array([1.3, 0.7]), np.array([0.3, 0.2, 0.1])


def f(x, theta):
    return jnp.sum(jnp.cosh(x - theta[0] * np.array([1.0, 0.6, -0.5]))) + theta[1] * x[0] * x[1] / 4


def outputs(result):
    return jnp.concatenate(
        [
            jnp.ravel(leaf)
            for leaf in jax.tree.leaves((result.x, result.fun, result.multipliers, result.aux))
        ]
    )


def with_constraints(theta, method=None):
    return arcjax.minimize(
        f,
        START,
        (theta,),
        eq=lambda x, t: x @ x - t[1],
        ineq=lambda x, t: [x[2] + t[1] / 9, x[0] + 5],
        bounds=(None, theta[1]),
        method=method,
    )


SOLVES = {
    "aux": lambda t: arcjax.minimize(lambda x: (f(x, t), t[0] * x), START, has_aux=True),
    "bounds": lambda t: arcjax.minimize(f, START, (t,), bounds=(-t[1] / 2, t[0] / 2)),
    "ball": lambda t: arcjax.minimize(f, START, (t,), within=arcjax.Ball(t[1])),
    "simplex": lambda t: arcjax.minimize(f, START, (t,), within=arcjax.Simplex(t[0])),
    "constraints": with_constraints,
    "targets": lambda t: with_constraints(t, arcjax.ARpGC()),
    "composite": lambda t: arcjax.minimize_composite(
        None, "l1", lambda x: [x - t[0] ** 2, x - t[1], jnp.exp(x / 3) - 5], 0.0
    ),
}


@pytest.mark.parametrize("kind", SOLVES)
def test_reverse_mode_matches_finite_differences(kind):
    solve = lambda theta: (outputs(SOLVES[kind](theta)),) * 2
    derivative = jax.jit(jax.jacrev(solve, has_aux=True))
    differences = [
        (derivative(THETA + step)[1] - derivative(THETA - step)[1]) / 2e-4
        for step in 1e-4 * np.eye(2)
    ]
    close(derivative(THETA)[0].T, differences, 1e-5)


def test_second_derivatives_in_each_order_of_modes():
    argmin = lambda a: arcjax.minimize(lambda x: jnp.exp(x) - a * x, 0.0).x
    close(
        jax.jit(
            lambda a: [jax.jacfwd(argmin)(a), jax.hessian(argmin)(a), jax.grad(jax.grad(argmin))(a)]
        )(3.0),
        [1 / 3, -1 / 9, -1 / 9],
    )


def test_fitted_parameters_and_errors_follow_the_data():
    t, y = np.arange(4.0), np.array([1.0, 3, 4, 8])

    def fit(y):
        found = arcjax.curve_fit(lambda t, a, b: a * t + b, t, y)
        return found.params, found.stderr[0]

    params, stderr = jax.jacfwd(fit)(y)
    close(params, np.linalg.pinv(np.c_[t, np.ones(4)]))
    close(stderr, 0.1 * (y - 2.2 * t - 0.7) / 0.18**0.5)  # stderr² is χ²/10


@pytest.mark.parametrize("size", [2, 400])
def test_a_singular_system_gives_the_least_norm_derivative(size):
    weights = np.linspace(1, 3, size)
    argmin = lambda a: arcjax.minimize(lambda x: (weights @ x - a) ** 2, np.zeros(size)).x
    close(jax.jacfwd(argmin)(1.0), weights / (weights @ weights))


def test_a_failed_lane_gets_zero_and_spoils_no_other():
    def total(shared, data):
        solve = lambda own: arcjax.minimize(lambda x: (x - shared * own) ** 2, 0.0).x
        return jnp.sum(jax.vmap(solve)(data))

    shared, own = jax.grad(total, (0, 1))(2.0, jnp.array([1, np.nan, 3]))
    close([shared, *own], [4, 2, 0, 2])


@pytest.mark.parametrize("method", [None, arcjax.ARC(subproblem=arcjax.Lanczos())])
def test_a_large_derivative_in_any_units(method):
    units = np.logspace(-6, 6, 400)
    coupled = method is None

    def argmin(level):
        distance = lambda x: 1e-9 * jnp.sum((x / units - level * float(not coupled)) ** 2)
        eq = (lambda x: 1e5 * (jnp.mean(x / units) - level)) if coupled else None
        return arcjax.minimize(distance, units, eq=eq, method=method).x / units

    close(jax.jacfwd(argmin)(2.0), np.ones(400), 1e-6)


def test_a_derivative_that_cannot_be_computed_is_nan():
    # With no steps the point is not examined, and this Hessian is beyond what float32 can invert.
    def argmin(shift):
        bends = lambda x: jnp.diff(x, 2, prepend=jnp.zeros(2, x.dtype))
        energy = lambda x: jnp.sum(bends(x) ** 2) - shift * jnp.sum(x)
        return arcjax.minimize(energy, np.ones(2000, np.float32), max_steps=0).x

    assert np.isnan(jax.jacfwd(argmin)(np.float32(1))).all()


@pytest.mark.parametrize(("size", "tol"), [(1, None), (40, None), (40, 1e-6)])
def test_a_constraint_whose_variables_are_all_held_ties_no_other(size, tol):
    """Nothing is burnt at a rate of 0, however long it lasts, so the time follows its wish."""

    def time(wish):
        cost = lambda x: (x["time"] - wish) ** 2 + jnp.sum(x["rate"] + x["burnt"])
        start = {"time": 1.0, "rate": jnp.ones(size), "burnt": jnp.ones(size)}
        eq = lambda x: x["burnt"] - x["time"] * x["rate"]
        return arcjax.minimize(cost, start, eq=eq, bounds=(0, np.inf), tol=tol).x["time"]

    close(jax.grad(time)(2.0), 1)


@pytest.mark.parametrize(
    ("dtype", "size", "eq"),
    [(np.float64, 400, None), (np.float32, 400, None), (np.float64, 100, lambda x: x[0] - x[2])],
)
def test_a_small_residual_hides_no_error_along_a_faint_curvature(dtype, size, eq):
    flat, other = (np.resize(signs, size).astype(dtype) / size**0.5 for signs in ([1], [1, -1]))
    weights, faint = np.linspace(1, 2, size, dtype=dtype), np.finfo(dtype).eps ** 0.5 / 10

    def mean(shift):
        def cost(x):
            error = x - shift * (flat + other)
            level = flat @ error
            return jnp.sum(weights * (error - level * flat) ** 2) + faint * level**2

        return flat @ arcjax.minimize(cost, jnp.zeros(size, dtype), eq=eq).x

    close(jax.jacfwd(mean)(dtype(0)), 1, 0.02)


@pytest.mark.parametrize("form", ["bounds", "ineq"])
@pytest.mark.parametrize("size", [8, 40])
def test_limits_with_faint_multipliers_hold_in_float32(form, size):
    wishes = np.resize(np.float32([0.5, 2, 0.25, 1.5]), size)

    def controls(theta):
        scale, limit = theta
        eq = lambda x: x["end"] - 1 - 1e-5 * jnp.sum((x["u"] - scale * wishes) ** 2)
        limits = {"bounds": (None, {"u": limit}), "ineq": lambda x: limit - x["u"]}
        start = {"end": np.float32(1), "u": np.zeros(size, np.float32)}
        return arcjax.minimize(lambda x: x["end"], start, eq=eq, **{form: limits[form]}).x["u"]

    expected = np.stack([wishes * (wishes < 1), wishes > 1], axis=1)
    np.testing.assert_allclose(jax.jacfwd(controls)(np.ones(2, np.float32)), expected, atol=0.02)


@pytest.mark.parametrize(
    "within",
    [arcjax.Ball(), arcjax.Simplex(), arcjax.Projection(lambda x: jnp.clip(x, 0, 0.7))],
    ids=["ball", "simplex", "projection"],
)
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_set_that_does_not_bind_leaves_the_derivative(within, tol):
    hessian = np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])
    expected = np.linalg.inv(hessian)
    if isinstance(within, arcjax.Simplex):
        expected -= np.outer(expected.sum(0), expected.sum(0)) / expected.sum()

    def solve(tilt):
        fun = lambda x: x @ hessian @ x / 2 - tilt @ x
        return arcjax.minimize(fun, np.ones(3) / 3, within=within, tol=tol).x

    tilts = np.random.default_rng(0).dirichlet([20, 20, 20], 40) @ hessian
    found = jax.jit(jax.vmap(jax.jacrev(solve)))(tilts)
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), atol=1e-7)


def test_fits_that_share_a_parameter_and_a_lane_that_fails():
    t, values = np.linspace(0, 2, 7), np.random.default_rng(0).normal(size=(3, 7))

    def fit(rate, y):
        found = arcjax.curve_fit(lambda t, a: a * jnp.exp(-rate * t), t, y, [1.0])
        return jnp.where(found.success, found.params[0] + found.stderr[0], 0)

    def closed_form(rate, y):
        column = jnp.exp(-rate * t)
        height = column @ y / (column @ column)
        return height + jnp.sqrt(jnp.sum((height * column - y) ** 2) / 6 / (column @ column))

    def slope(layer, values):
        return jax.grad(lambda rate: jnp.sum(jax.vmap(layer, (None, 0))(rate, values)))(0.7)

    with_failure = jnp.asarray(np.r_[values, np.full((1, 7), np.nan)])
    np.testing.assert_allclose(slope(fit, with_failure), slope(closed_form, values), rtol=1e-7)


@pytest.mark.parametrize(("dtype", "terms"), [(np.float32, 5), (np.float32, 6), (np.float64, 14)])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_fit_keeps_its_small_singular_values(dtype, terms, mode):
    """The condition of J is 640, 3,600 and 4e9, and the dtype does not resolve its square."""
    t = np.linspace(0, 1, 50)
    powers = np.vander(t, terms).astype(dtype)
    solve = lambda y: arcjax.least_squares(lambda p: powers @ p - y, np.zeros(terms, dtype)).x
    found = jax.jit(mode(solve))(np.sin(3 * t).astype(dtype))
    expected = np.linalg.pinv(np.float64(powers))
    assert np.linalg.norm(np.asarray(found) - expected) < 1e-3 * np.linalg.norm(expected)


def test_the_derivative_of_a_boundary_value_problem():
    """Bratu's u″ + λeᵘ = 0. Its Jacobian in u is tridiagonal, and that in λ is eᵘ."""
    nodes = 500

    def solve(load):
        residuals = lambda u: jnp.diff(jnp.pad(u, 1), 2) * (nodes + 1) ** 2 + load * jnp.exp(u)
        return arcjax.least_squares(residuals, jnp.zeros(nodes), residual_tol=1e-6).x

    u, found = jax.jvp(solve, (2.0,), (1.0,))
    second = (np.eye(nodes, k=1) - 2 * np.eye(nodes) + np.eye(nodes, k=-1)) * (nodes + 1) ** 2
    expected = -np.linalg.solve(second + np.diag(2 * np.exp(u)), np.exp(u))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
