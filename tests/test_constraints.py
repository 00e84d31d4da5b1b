import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import close, solved, wood

import arcjax
from arcjax import SSARCqK, Status, minimize

MIXED = {
    "eq": lambda x: {"height": x[2] - 1},
    "ineq": lambda x: [2 - x[0] ** 2 - x[1] ** 2, x[0] + 4],
    "bounds": ([-5, -5, -5, 0], 5),
}


@pytest.mark.parametrize(
    "method",
    [
        None,
        SSARCqK(subproblem=arcjax.Lanczos()),
        arcjax.ARpGC(),
        arcjax.ARpGC(3),
        arcjax.ShortStepARC(),
        arcjax.SSSD(),
    ],
)
def test_every_kind_of_constraint_with_its_multiplier(method):
    result = minimize(lambda x: 3 * x[3] - jnp.sum(x[:3]), [0, 3, 0, 1], method=method, **MIXED)
    solved(result, [1, 1, 1, 0], 1e-6)
    multipliers = result.multipliers
    close(
        [multipliers.eq["height"], *multipliers.ineq, *multipliers.bounds],
        [-1, 0.5, 0, 0, 0, 0, 3],
        1e-6,
    )
    assert multipliers.ineq[1] == 0


def test_a_convex_set_beside_an_equality():
    result = minimize(
        lambda x: -jnp.sum(x), [0, 3, 0], within=arcjax.Ball(3.0), eq=lambda x: x[2] - 1
    )
    solved(result, [2, 2, 1])


@pytest.mark.parametrize("method", [None, arcjax.ARpGC()])
def test_an_infeasible_problem_ends_at_its_least_violation(method):
    result = minimize(jnp.sum, 5.0, ineq=lambda x: [x - 1, -2 * x], method=method)
    assert result.status == Status.INFEASIBLE
    close([result.x, result.violation], [0.2, 0.8**0.5], 1e-6)


def test_repeated_and_badly_scaled_equalities_outnumber_the_variables():
    def eq(x, weights):
        return weights * jnp.array([x @ x - 2, x @ x - 2, x[0] - x[1], x[0] ** 3 - x[1] ** 3])

    for weights in ([1.0, 1, 1, 1], [1e9, 1e-9, 1e-6, 1e4]):
        solved(minimize(lambda x, _: x[0], [3.0, 0.5], (np.array(weights),), eq=eq), [1, 1])


def test_a_start_where_every_gradient_vanishes():
    result = minimize(lambda x: 3 * x[0] ** 2 + x[1] ** 2, [0, 0], eq=lambda x: x @ x - 4)
    assert result.success
    close(result.fun, 4)


def test_it_leaves_a_constrained_maximum():
    solved(minimize(lambda x: x[0], [1, 0], eq=lambda x: x @ x - 1), [-1, 0])


def test_a_constraint_that_is_nan_at_a_trial_point():
    solved(minimize(lambda x: x, 50.0, ineq=lambda x: jnp.log(x) + 3), np.exp(-3))


def test_a_feasible_set_with_no_interior():
    solved(minimize(lambda x: x @ x, [3, 0], ineq=lambda x: [x.sum() - 2, 2 - x.sum()]), [1, 1])


def test_an_unbounded_problem():
    assert minimize(lambda x: -x[0], [0, 0], eq=lambda x: x[0] - x[1]).status == Status.UNBOUNDED


def test_no_maratos_effect():
    result = arcjax.studies.maratos(1000.0).solve(tol=1e-10)
    solved(result, [1, 0])
    assert result.stats.steps <= 5


def test_scipys_forms():
    constraints = [
        {"type": "eq", "fun": lambda x, level: x[2] - level, "args": (1.0,)},
        scipy.optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 2),
        scipy.optimize.LinearConstraint(
            scipy.sparse.csr_array([[1.0, -1, 0], [1, 0, 0]]), [0, -3], [0, 3]
        ),
    ]
    solved(minimize(lambda x: -jnp.sum(x), [0, 3, 0], constraints=constraints), [1, 1, 1])


def test_least_squares_on_a_circle():
    solved(
        arcjax.least_squares(lambda x: x - np.array([3.0, 4]), [1, 0], eq=lambda x: x @ x - 1),
        [0.6, 0.8],
    )


@pytest.mark.parametrize("coupled", [False, True])
def test_a_large_control_problem_matches_a_direct_solve(coupled):
    def dynamics(x):
        state, control = jnp.split(x, 2)
        chain = jnp.diff(state, prepend=1.0) - control / 1000
        return jnp.append(chain, control.sum() / 1000 + 0.5) if coupled else chain

    result = minimize(lambda x: x @ x / 2, np.zeros(2000), eq=dynamics)
    matrix = scipy.sparse.csc_array(np.asarray(jax.jacfwd(dynamics)(np.zeros(2000))))
    dual = scipy.sparse.linalg.spsolve(matrix @ matrix.T, -np.asarray(dynamics(np.zeros(2000))))
    solved(result, matrix.T @ dual, 1e-7)
    assert result.stats.hessian_products < 100


def test_regaining_feasibility_does_not_undo_a_stage():
    # The multiplier is small, so each stage ends well off a strongly curved constraint.
    def eq(x):
        return jnp.sum(x**4) - 2

    result = minimize(
        lambda x: jnp.sum((x - 1.01) ** 2), [3, -1], eq=eq, method=arcjax.ARpGC(), tol=1e-8
    )
    solved(result, [1, 1], 1e-6)
    assert result.stats.steps < 150


def test_an_infeasible_problems_message_names_its_worst_constraints():
    result = minimize(
        lambda x: x @ x,
        np.zeros(3),
        eq=lambda x: {"fine": x[0] - 1, "grid": jnp.array([[0, 0], [x[1] ** 2 + 2, 0]])},
        ineq=lambda x: [x[0], -5 - x[2] ** 2],
    )
    assert result.status == Status.INFEASIBLE
    assert result.message.endswith("Most violated: ineq[1] by 5, eq['grid'][1, 0] by 2.")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_empty_redundant_and_limitless_constraints(dtype):
    result = minimize(
        lambda x: jnp.sum((x - 3) ** 2),
        np.zeros(2, dtype),
        eq=lambda x: [x[:0], x[0] - x[1], 2 * (x[1] - x[0]), 0 * x[0]],
        ineq=lambda x: [1e20 - x, 1 - jnp.linalg.norm(x) / 2**0.5],
        bounds=(-1e20, 1e20),
    )
    solved(result, [1, 1], 1e-4)


def test_a_dense_request_that_cannot_fit_is_refused():
    method = SSARCqK(subproblem=arcjax.Dense())
    with pytest.raises(ValueError, match="Lanczos"):
        minimize(jnp.sum, np.zeros(10**6), eq=lambda x: x @ x - 1, method=method)


def test_a_linear_objective_from_starts_that_are_far_too_small():
    solve = lambda start: minimize(jnp.sum, start, ineq=lambda x: 2 - x @ x)
    results = jax.vmap(solve)(np.outer(10.0 ** -np.arange(5, 60, 5), [1, 1.3]))
    assert results.success.all(), results.message
    close(results.x, -np.ones((11, 2)))


def test_a_cusp_with_no_multipliers_ends_near_its_tip():
    """Hock and Schittkowski's problem 13. Within `tol` of feasible, x[0] may pass 1 by 2e-3."""
    distance, cusp = lambda x: (x[0] - 2) ** 2 + x[1] ** 2, lambda x: (1 - x[0]) ** 3 - x[1]
    result = minimize(distance, [0.1, 0.1], ineq=cusp, bounds=(0, None), tol=1e-8)
    assert result.status != Status.MAX_STEPS
    close(result.x, [1, 0], 3e-3)


def test_a_feasible_start_never_ends_as_infeasible():
    """The violation of these waves has many local minima, into which the cost pulls."""

    def solve(frequencies, cost, start):
        waves = lambda x: jnp.sin(frequencies @ x) + 0.1 * x[:2] ** 2
        level = lambda x: waves(x) - waves(start)
        return minimize(lambda x: cost @ x, start, eq=level, bounds=(-10, 10))

    draw = np.random.default_rng(0).normal
    results = jax.vmap(solve)(3 * draw(size=(100, 2, 3)), *draw(size=(2, 100, 3)))
    assert results.success.all(), results.message
    assert results.violation.max() <= 1e-10


def test_a_tolerance_is_met_along_a_curve_on_which_the_objective_flattens():
    result = minimize(
        lambda x: 1 / x[0], [1, 2], eq=lambda x: x[1] - x[0] ** 2, bounds=(0, None), tol=1e-8
    )
    assert result.success, result.message
    assert result.x[0] ** -2 <= 1e-8
    assert abs(result.x[1] - result.x[0] ** 2) <= 1e-8


def test_products_that_must_vanish_do_not_hold_both_factors_at_zero():
    """Each local maximum is uniform on a maximal stable set of the graph, and equals its size."""
    random = np.random.default_rng(0)
    edges = np.triu(random.uniform(size=(30, 30)) < 0.15, 1)
    first, second = np.nonzero(edges)

    def solve(start):
        eq = lambda x: [x @ x - 1, x[first] * x[second]]
        return minimize(lambda x: -(jnp.sum(x) ** 2), start, eq=eq, tol=1e-8, max_steps=500)

    results = jax.lax.map(solve, random.uniform(0.9, 1.1, (20, 30)))
    assert results.success.sum() >= 17
    chosen = np.abs(results.x[results.success]) > 1e-3
    close(-results.fun[results.success], chosen.sum(1), 1e-3)
    assert np.all(chosen != (chosen @ (edges | edges.T)))


def test_products_alone_find_the_size_of_variables_that_start_at_zero():
    size = 20
    matrix = np.diag(np.arange(size, 0.0, -1)) + np.eye(size, k=1) + np.eye(size, k=-1)

    def misfit(p):
        return jnp.sum((p["vectors"].T * p["values"][None] - matrix @ p["vectors"].T) ** 2)

    result = minimize(
        misfit,
        {"values": np.ones(size), "vectors": np.eye(size)},
        eq=lambda p: (p["vectors"].T @ p["vectors"] - np.eye(size))[np.triu_indices(size)],
        method=SSARCqK(subproblem=arcjax.Lanczos()),
        tol=1e-8,
        max_steps=30,
    )
    assert result.success
    close(np.sort(result.x["values"]), np.linalg.eigvalsh(matrix), 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cones_with_no_interior_end_at_their_tip(dtype):
    """All constraints are active at 0, where nothing has a size. Half of the solves start there."""
    random = np.random.default_rng(0)
    walls, starts = random.normal(size=(40, 4, 3)), random.normal(size=(40, 3))
    walls[:, 3], starts[::2] = -walls[:, :3].sum(1), 0

    def solve(walls, start):
        return arcjax.minimize(lambda x: x @ x, start, eq=jnp.sum, ineq=lambda x: walls @ x)

    results = jax.vmap(solve)(walls.astype(dtype), starts.astype(dtype))
    assert results.success.mean() >= 0.85
    close(results.x[results.success], 0, 100 * np.finfo(dtype).eps)


def test_float32_follows_a_flat_valley_to_its_end():
    """Thomson's charges on a sphere pass saddles whose curvature a dense factor rounds away."""
    first, second = np.triu_indices(60, 1)
    energy = lambda x: jnp.sum(jnp.sum((x[first] - x[second]) ** 2, 1) ** -0.5)
    on_sphere = lambda x: x / jnp.linalg.norm(x, axis=1, keepdims=True)
    unconstrained = jax.jit(jax.value_and_grad(lambda x: energy(on_sphere(x.reshape(-1, 3)))))
    for start in np.random.default_rng(0).normal(size=(6, 60, 3)).astype(np.float32):
        result = minimize(energy, on_sphere(start), eq=lambda x: jnp.sum(x**2, 1) - 1)
        assert result.success, result.message
        x = np.asarray(result.x, float).ravel()
        nearest = scipy.optimize.minimize(unconstrained, x, jac=True, method="L-BFGS-B", tol=1e-14)
        assert unconstrained(x)[0] - nearest.fun <= 2e-5 * nearest.fun


def test_a_point_is_certified_where_each_product_needs_an_iterative_projection():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(40, 120))
    weights = np.logspace(0, 2, 120)
    right = rng.normal(size=40)
    fun = lambda x: weights @ x**2 - 1
    method = SSARCqK(subproblem=arcjax.Lanczos())
    result = minimize(fun, np.ones(120), eq=lambda x: rows @ x - right, method=method)
    spread = rows / weights
    solved(result, spread.T @ np.linalg.solve(spread @ rows.T, right))


@pytest.mark.parametrize("constant", [0, 5e4])
def test_an_idle_constraint_does_not_hide_the_way_down_from_woods_saddle(constant):
    f = lambda x: wood(x, constant)
    start = np.array([-3, -1, -3, -1], np.float32)
    solved(minimize(f, start, ineq=lambda x: 1e4 - x @ x), np.ones(4), 0.05)
