"""Derivatives of solutions beside differences of re-solves, on seeded random problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import arcjax

pytestmark = pytest.mark.usefixtures("standard_promotion")

RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(7, 3))
NOISE = 0.05 * RANDOM.normal(size=7)
START = np.full(3, 0.3)
# Each lane has a center of its own. The first is inside each set, and the others are outside.
CENTERS = np.array([[0.3, 0.25, 0.45], [1.6, 0.9, -0.7], [-0.8, 1.5, 1.1]])


def model(rows, x, shared):
    return rows @ x + 0.2 * shared * jnp.sin(rows @ x)


def observed(center):
    return model(DESIGN, center, 1.0) + NOISE


def residuals(x, center, shared):
    return model(DESIGN, x, shared) - observed(center)


def objective(x, center, shared):
    return jnp.sum(residuals(x, center, shared) ** 2) / 2


def by_curve_fit(center, shared, **options):
    curve = lambda rows, *x: model(rows, jnp.stack(x), shared)
    return arcjax.curve_fit(curve, DESIGN, observed(center), START, **options).result


ENTRIES = {
    "minimize": lambda c, s, **o: arcjax.minimize(lambda x: objective(x, c, s), START, **o),
    "least_squares": lambda c, s, **o: arcjax.least_squares(
        lambda x: residuals(x, c, s), START, **o
    ),
    "curve_fit": by_curve_fit,
    "likelihood_fit": lambda c, s, **o: (
        arcjax.likelihood_fit(lambda x: objective(x, c, s), START, **o).result
    ),
}
REGIONS = {
    "free": lambda s: {},
    "bounds": lambda s: {"bounds": (0, s)},
    "ball": lambda s: {"within": arcjax.Ball(radius=s)},
    "simplex": lambda s: {"within": arcjax.Simplex(s)},
    "projection": lambda s: {"within": arcjax.Projection(lambda x: jnp.minimum(x, s))},
    "equality": lambda s: {"eq": lambda x: x[0] + x[1] ** 3 - s * x[2]},
    "inequality": lambda s: {"ineq": lambda x: s - x @ x},
    "all at once": lambda s: {
        "bounds": (0, 2 * s),
        "eq": lambda x: jnp.sum(x) - s,
        "ineq": lambda x: 0.7 * s - x[1] ** 2,
    },
}
CASES = [(entry, region) for entry in ("minimize", "least_squares") for region in REGIONS]
CASES += [("curve_fit", "ball"), ("curve_fit", "equality"), ("likelihood_fit", "bounds")]


def check_against_differences(solve):
    """`solve(center, shared)` gives a result. The lanes share the second argument."""

    fields = lambda result: jnp.concatenate([result.x, result.fun[..., None]], -1)

    def lanes(parameters):
        return fields(jax.vmap(solve, (0, None))(parameters[:-1].reshape(3, 3), parameters[-1]))

    @jax.jit
    def both_modes(parameters):
        """They share one solve, which takes the longest to compile."""
        values, push = jax.linearize(lambda p: lanes(p).ravel(), parameters)
        pull = jax.linear_transpose(push, parameters)
        return jax.vmap(push)(np.eye(parameters.size)).T, jax.vmap(pull)(np.eye(values.size))[0]

    def one_by_one(parameters):
        with arcjax.driver("host"):
            centers = jnp.asarray(parameters[:-1].reshape(3, 3))
            results = [solve(center, jnp.asarray(parameters[-1])) for center in centers]
        assert all(result.success for result in results)
        return np.concatenate([fields(result) for result in results])

    at = np.append(CENTERS, 1.0)
    direction = np.random.default_rng(0).normal(size=at.size)
    change = (one_by_one(at + 1e-4 * direction) - one_by_one(at - 1e-4 * direction)) / 2e-4
    for jacobian in both_modes(at):
        np.testing.assert_allclose(jacobian @ direction, change, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("entry", "region"), CASES)
def test_a_solution_in_a_region(entry, region):
    check_against_differences(lambda c, s: ENTRIES[entry](c, s, **REGIONS[region](s)))


@pytest.mark.parametrize("norm", ["l1", "l2", "linf"])
def test_a_composite_solution(norm):
    def solve(center, shared):
        distance = lambda x: jnp.sum((x - center) ** 2) / 2
        return arcjax.minimize_composite(distance, norm, lambda x: 0.6 * shared * x, START)

    check_against_differences(solve)


@pytest.mark.parametrize(("dtype", "condition"), [(np.float32, 3e3), (np.float64, 1e10)])
@pytest.mark.parametrize("constrained", [False, True])
def test_least_squares_keeps_its_small_singular_values(dtype, condition, constrained):
    random = np.random.default_rng(1)
    left, right = (np.linalg.qr(random.normal(size=(rows, 5)))[0] for rows in (30, 5))
    matrix = (left * np.geomspace(1, 1 / condition, 5) @ right).astype(dtype)
    normal = right[:1].astype(dtype)
    free = scipy.linalg.null_space(np.float64(normal)) if constrained else np.eye(5)
    options = {"eq": lambda x: normal @ x} if constrained else {}
    solve = lambda y: arcjax.least_squares(lambda x: matrix @ x - y, np.zeros(5, dtype), **options)
    expected = free @ np.linalg.pinv(matrix @ free)
    found = jax.jacfwd(lambda y: solve(y).x)(matrix @ free.sum(1).astype(dtype))
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("nodes", [1500, 4000])
def test_a_large_boundary_value_problem(nodes):
    """Bratu's u″ + λeᵘ = 0, beside Newton's method on its tridiagonal Jacobian."""
    residuals = lambda u, load: jnp.diff(jnp.pad(u, 1), 2) + load * jnp.exp(u) / (nodes + 1) ** 2
    u = np.zeros(nodes)
    for _ in range(8):
        source = np.exp(u) / (nodes + 1) ** 2
        band = np.stack([np.ones(nodes), 2 * source - 2, np.ones(nodes)])
        u -= scipy.linalg.solve_banded((1, 1), band, residuals(u, 2.0))
    middle = lambda load: arcjax.least_squares(residuals, u, (load,), residual_tol=1e-10).x[700]
    expected = -scipy.linalg.solve_banded((1, 1), band, source)[700]
    np.testing.assert_allclose(jax.grad(middle)(2.0), expected, rtol=1e-4)
