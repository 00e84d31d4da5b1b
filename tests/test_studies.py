import types

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import numpy_papers
import pandas as pd
import pytest
from helpers import close, rosenbrock, solved

import arcjax
from arcjax import plot, studies


@pytest.mark.parametrize(
    "make",
    [
        studies.slow_steepest_descent,
        studies.slow_newton,
        studies.slow_arc,
        lambda: studies.slow_arc(3),
        studies.slow_holder,
    ],
)
def test_worst_cases_attain_their_exponents(make):
    case = make()
    sweep = studies.sweep(
        case.fun,
        case.x0,
        np.geomspace(200, 5000, 4) ** (-1 / case.exponent),
        method=case.method,
        max_steps=6000,
    )
    assert np.isfinite(sweep.evaluations).all() and abs(sweep.exponent - case.exponent) < 0.01


def test_the_slow_function_has_a_lipschitz_hessian():
    x = np.linspace(0, 40, 20_001)
    hessian = jax.jit(jax.vmap(jax.hessian(studies.slow_arc(steps=500).fun)))(x)
    slopes = np.abs(np.diff(hessian) / np.diff(x))
    assert slopes[15_000:].max() < 1.5 * slopes[:5000].max() < 100


def test_the_holder_function_has_that_exponent_and_no_higher_one():
    x = np.linspace(0, 100, 100_001)
    hessian = np.asarray(jax.jit(jax.vmap(jax.hessian(studies.slow_holder(0.5, 3000).fun)))(x))
    # The Hessian is 0 at each knot, and the knots are k^(−0.4) apart.
    knots = np.cumsum(np.arange(1, 3000) ** -0.4001)
    heights = [np.abs(hessian[(x > knots[k]) & (x < knots[k + 1])]).max() for k in (50, 800)]
    close(
        np.log(heights[0] / heights[1]) / np.log(np.divide(*np.diff(knots)[[50, 800]])), 0.5, 0.05
    )


def test_profiles_by_hand():
    table = pd.DataFrame(
        {
            "problem": list("aabb"),
            "method": list("PQPQ"),
            "n": 1,
            "success": [True, True, False, True],
            "f_evals": [2, 4, 1, 8],
        }
    )
    assert studies.performance_profile(table).values.tolist() == [
        ["P", 1, 0.5],
        ["P", 2, 0.5],
        ["Q", 1, 0.5],
        ["Q", 2, 1],
    ]
    assert studies.data_profile(table)["share"].tolist() == [0.5, 0.5, 0.5, 0, 0.5, 1]


def test_the_papers_table_and_example():
    squares, normal, start = np.array([[1.0, 1, 0], [0, 1, 1]]), np.arange(1.0, 4), [-4.0, 1, 1]
    source = types.SimpleNamespace(
        name="HS28",
        y0=jnp.array(start),
        args=None,
        objective=lambda x, _: jnp.sum((squares @ x) ** 2),
        constraint=lambda x: (normal @ x - 1, None),
    )
    table = studies.ssarcqk_table([studies.from_sif2jax(source)])
    assert table["method"].tolist() == ["default", "published"]
    # The published row's count is that of the paper's algorithm in NumPy.
    hessian, steps = 2 * squares.T @ squares, table["f_evals"][1] - 1
    objective = lambda x: [x @ hessian @ x / 2, hessian @ x, hessian]
    plane = lambda x: [normal @ x - 1, normal, 0 * hessian]
    slopes = [hessian @ x for x in numpy_papers.ssarcqk(objective, [plane], np.array(start), steps)]
    before, last = (np.linalg.norm(g - normal * (normal @ g) / 14) for g in slopes[-2:])
    assert last <= 1e-8 < before
    assert (table["printed_n"] == table["n"]).all() and table["printed_f_evals"].notna().all()
    close(table["fun"], 0)
    solved(studies.decay_fit(noise=0.0).solve(), [1, -2, 1], 1e-6)


def test_the_papers_table_has_its_row_with_no_equality():
    keywords = {"ineq": lambda x: 2 - x @ x}
    table = studies.ssarcqk_table([studies.Problem("HS65", jnp.sum, np.zeros(2), keywords)])
    assert table["method"].tolist() == ["default"] and table["success"].all()
    close(table["fun"], -2, 1e-6)


def test_plots_draw_the_data_on_the_given_axes():
    new = lambda: matplotlib.figure.Figure().subplots()
    result, ax = arcjax.minimize(rosenbrock, [-1.2, 1.0], history=True), new()
    assert plot.path(rosenbrock, result, ax, bounds=(-1, None)) is ax
    close(ax.lines[0].get_xydata(), result.history.x)
    close(plot.sigma(result, new()).lines[0].get_ydata(), result.history.sigma)
    close(plot.convergence(result, new()).lines[0].get_ydata()[:9], result.history.optimality[:9])
    step, value = plot.models(jnp.exp, 0.0, new(), orders=[2]).lines[1].get_data()
    close(value, 1 + step + step**2 / 2)
    with pytest.raises(ValueError, match="history=True"):
        plot.sigma(arcjax.minimize(rosenbrock, [-1.2, 1.0]), ax)


def test_plots_of_a_fit_read_its_data_as_it_did():
    new = lambda: matplotlib.figure.Figure().subplots()
    t, y = np.arange(6.0), np.ma.masked_equal([1, 3, 99, 8, 9, 11], 99)
    frame, line = pd.DataFrame({"name": "a", "t": t}), np.polyfit(t[~y.mask], y.compressed(), 1)
    fit = arcjax.curve_fit(lambda rows, a, b: a * rows.t + b, frame, y)
    ax = plot.fit(fit, frame, y, new(), prediction=True)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), y.astype(float).filled(np.nan))
    fine, curve = ax.lines[1].get_data()
    close(curve, np.polyval(line, fine))
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections]
    close(tops, [fit.band({"t": t}, prediction=new)[1][-1] for new in (False, True)])
    left = plot.residuals(fit, frame, new()).lines[1].get_ydata()
    np.testing.assert_allclose(left, (y - np.polyval(line, t)).filled(np.nan))
