"""Programs with no interior, dependent rows and coefficients over many decades."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import close, solved

import arcjax
from arcjax import Status, minimize
from arcjax._src.certificate.infeasibility import Weighting, is_infeasible
from arcjax._src.linalg.precision import Precision
from arcjax._src.tracing.degrees import degree_of
from arcjax._src.tracing.traced import trace


def planted(seed, size=90, count=50):
    """A sparse A, and a point x ≥ 0 and a slope g that meet the optimality conditions on Ax = b.

    Some rows hold their variables at 0, some repeat others, and some bounds have no multiplier.
    """
    rng = np.random.default_rng(seed)
    rows = scipy.sparse.random_array((count, size), density=4 / size, rng=rng).toarray()
    rows = (rows != 0) * rng.choice([-1, 1], rows.shape) * 10 ** rng.uniform(-2, 2, rows.shape)
    x = (rng.random(size) < 0.5) * 10 ** rng.uniform(-1, 4, size)
    rows[:6] = np.abs(rows[:6]) * (x == 0)
    rows[-3:] = 3 * rows[10:13] - rows[13:16]
    forces = (x == 0) * (rng.random(size) < 0.8) * 10 ** rng.uniform(-2, 2, size)
    return rows, x, rows.T @ rng.normal(size=count) + forces


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["linear", "quadratic", "nonlinear"])
def test_a_degenerate_program_reaches_its_planted_minimum(seed, kind):
    rows, best, slope = planted(seed)
    curved = 1.0 * (np.arange(best.size) % 3 == 0)

    def fun(x):
        away = curved * (x - best) / (1 + best)
        bends = {"linear": 0.0, "quadratic": away**2, "nonlinear": jnp.sqrt(1 + away**2) - 1}
        return slope @ x + jnp.sum(bends[kind])

    start = np.zeros(best.size)
    result = minimize(fun, start, eq=lambda x: rows @ x - rows @ best, bounds=(0, np.inf))
    assert result.success, result.message
    assert abs(result.fun - slope @ best) <= 1e-9 * np.abs(slope) @ best
    assert result.stats.steps < 100


def test_a_quadratic_program_forms_its_matrices_only_at_its_start():
    result = minimize(lambda x: x @ x, np.ones(4), eq=lambda x: jnp.sum(x) - 1, bounds=(0.0, 1.0))
    solved(result, np.full(4, 0.25))
    assert result.stats.hessian_evals < result.stats.steps


def test_rounding_in_the_data_neither_sets_the_units_nor_makes_a_program_infeasible():
    rows = np.array([[1.0, -1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    right = np.array([1e-16, 1000, -2e-16])
    fun = lambda x: x[0] + 3 * x[2] + x[3]
    result = minimize(fun, np.zeros(4), eq=lambda x: rows @ x - right, bounds=(0, np.inf))
    solved(result, [1000, 1000, 0, 0])


def test_fixed_variables_and_empty_singleton_and_repeated_rows_cost_no_steps():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(8, 30))
    target = rng.normal(size=30)
    right = rows @ np.ones(30)
    fun = lambda x: jnp.sum((x[:30] - target) ** 2)
    plain = minimize(fun, np.ones(30), eq=lambda x: rows @ x - right, bounds=(0, np.inf))

    def padded(x):
        equalities = rows @ x[:30] - right
        return equalities + x[30] - 1, 2 * equalities[:3], 0 * x[0], x[31] - 1

    lower = np.append(np.zeros(30), [1, 0])
    upper = np.append(np.full(30, np.inf), [1, np.inf])
    result = minimize(fun, np.ones(32), eq=padded, bounds=(lower, upper))
    solved(result, np.append(plain.x, [1, 1]))
    assert result.stats.steps <= plain.stats.steps + 1


def test_rows_that_disagree_in_their_last_digits_leave_the_minimizer():
    eq = lambda x: [jnp.sum(x) - 1, jnp.sum(x) - 1 - 1e-10]
    result = minimize(lambda x: x @ np.arange(1.0, 5), np.ones(4), eq=eq, bounds=(0, np.inf))
    assert result.status != Status.INFEASIBLE
    close(result.x, [1, 0, 0, 0])


def test_curvature_too_slight_for_the_factor_does_not_draw_a_step_uphill():
    """Along the line x₀ = x₁ = −x₂/2, f is concave, with its top at x₀ = 1."""
    fun = lambda x: (x[0] - x[1]) ** 2 - 1e-9 * (x[0] - 1) ** 2
    result = minimize(fun, np.array([0.5, 0, -0.5]), eq=jnp.sum, bounds=(-4, 8))
    solved(result, [-4, -4, 8], 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_program_that_contradicts_itself_is_infeasible(seed):
    rows, best, slope = planted(seed)
    right = rows @ best
    right[-1] += 1 + 0.01 * np.abs(rows[-1]) @ best
    eq = lambda x: rows @ x - right
    result = minimize(lambda x: x @ x, np.zeros(best.size), eq=eq, bounds=(0, np.inf))
    assert result.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    ("slope", "curvature", "room", "claim"),
    [
        (0.0, 0.0, np.inf, True),
        (1e-3, 0.0, np.inf, False),  # A move of 1,000 would remove the violation.
        (1e-3, 0.0, 10.0, True),  # A bound comes first.
        (1e-3, 1.0, np.inf, True),  # The slope turns first.
    ],
)
def test_infeasibility_is_claimed_only_if_no_move_could_mend_it(slope, curvature, room, claim):
    weighting = Weighting(*jnp.array([[1.0], [-1], [1], [slope], [1], [curvature], [room]]))
    assert is_infeasible(weighting, Precision(2.0**-52)) == claim


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.cumsum(x[::-1]).at[1].add(x[0]) / 3 - 1, 1),
        (lambda x: jax.ops.segment_sum(x, np.array([0, 1, 0]), 2) * jnp.sin(1.0), 1),
        (lambda x: x @ np.ones((3, 3)) @ x, 2),
        (lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2), 4),
        (lambda x: jnp.where(x > 0, x, 2 * x), np.inf),
        (lambda x: x[jnp.argmax(x)], np.inf),
        (lambda x: x.astype(int).astype(float), np.inf),
        (lambda x: 1 / x, np.inf),
        (jnp.abs, np.inf),
    ],
)
def test_the_degree_of_a_function(function, degree):
    assert degree_of(trace("fun", function, jnp.ones(3)).graph.jaxpr) == degree


def test_a_long_horizon_whose_states_decay_to_nothing():
    def eq(z):
        return z[1] - 0.5 * jnp.append(1.0, z[1, :-1]) - z[0]

    result = arcjax.minimize(lambda z: jnp.sum(z**2), np.zeros((2, 200)), eq=eq, bounds=(-1, 1))
    assert result.success, result.message
    # The cost to go is p·x², where p solves Riccati's equation p² + 1.75p = 0.25.
    close(result.fun, (np.sqrt(1.75**2 + 1) - 1.75) / 2)
