"""Each of the certificate's named checks, on both sides of what it refuses, and what it says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, solved, verdict_at
from scipy import optimize

import arcjax
from arcjax import ARC, Status, minimize
from arcjax._src.core.checks import Check
from arcjax._src.core.costs import Cost
from arcjax._src.core.problem import Problem
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds
from arcjax._src.tracing.signs import is_nonnegative

DOUBLE = Precision.of(np.zeros(()))


def plain(f, **fields):
    return Problem(f, False, DOUBLE, **fields)


LINE = plain(lambda x: x @ x, eq=lambda x: (x[0] + x[1] - 2)[None])
OUTSIDE = plain(lambda x: (x[0] - 0.2) ** 2 + x[1] ** 2, ineq=lambda x: (x @ x - 1)[None])
FADING = plain(lambda x: 1 + (x[0] - 1) ** 2 + jnp.exp(-x[1]), flattens=True)
BOWL = plain(lambda x: 1e9 + (x[0] - 1) ** 2 + (x[1] - 2) ** 2)
# The problem, the point, its multipliers, the check that refuses it, and the variables at fault
POINTS = {
    "a minimizer on a line": (LINE, [1, 1], [2], Check.NONE, None),
    "off the line": (LINE, [1, 1 + 1e-9], [2], Check.FEASIBILITY, None),
    "a wrong multiplier": (LINE, [1, 1], [2.01], Check.MULTIPLIERS, [1, 1]),
    "a minimizer above a constant": (BOWL, [1, 2], [], Check.NONE, None),
    "a slope that the constant hides": (BOWL, [1, 2.0001], [], Check.STATIONARITY, [0, 1]),
    "the nearest point of a circle": (OUTSIDE, [1, 0], [0.8], Check.NONE, None),
    "the farthest": (OUTSIDE, [-1, 0], [1.2], Check.CURVATURE, None),
    "an inflection": (plain(lambda x: x[0] ** 2 + x[1] ** 3), [0, 0], [], Check.CURVATURE, [0, 1]),
    "a level": (FADING, [1, 40], [], Check.RUN_OFF, [0, 1]),
    "an unread variable": (plain(lambda x: jnp.cosh(x[0]), flattens=True), [0, 3], [], 0, None),
}


@pytest.mark.parametrize("problem, x, multipliers, check, suspects", POINTS.values(), ids=POINTS)
def test_the_check_that_refuses_a_point(problem, x, multipliers, check, suspects):
    verdict = verdict_at(problem, x, [-2.0, 3.0], multipliers)
    assert verdict.check == check
    assert suspects is None or list(verdict.suspects) == suspects
    if verdict.refuted and check == Check.CURVATURE:
        assert problem.function(verdict.point) < problem.function(np.array(x, float))
        assert problem.ineq is None or problem.ineq(verdict.point) > -1e-14


def test_the_qualification_check_refuses_huge_multipliers():
    box = Bounds(-np.ones(2), np.ones(2))
    problem = plain(lambda x: 1 + x[0], domain=box, eq=lambda x: (x[0] ** 2 + x[1] - 1)[None])
    assert verdict_at(problem, [1e-9, 1], [0.9, -0.9], [0.5e9]).check == Check.QUALIFICATION


def test_the_conditioning_check_refuses_what_products_cannot_bound():
    size = 400
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = (axes * np.geomspace(1, 1e-12, size)) @ axes.T
    costly = plain(lambda x: (x - 1) @ (matrix @ (x - 1)), cost=Cost(1e9))
    x = np.ones(size)
    # With no fall of f behind it, even the least negative curvature would count.
    assert verdict_at(costly, x, x).check == Check.CONDITIONING
    assert verdict_at(costly, x, 0 * x).check == Check.NONE


def string(load):
    """The energy of a string on a softening bed. It buckles from u = 0 once the load passes π²."""

    def energy(u):
        stretch = jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) * (u.size + 1) / 2
        return stretch + jnp.sum(u**4 - load * u**2 / 2) / (u.size + 1)

    return energy


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_saddle_is_found_however_many_products_that_takes(tol):
    """Its one negative eigenvalue is a hundred thousand times smaller than the largest."""
    start = np.zeros(500)
    expected = optimize.minimize(
        jax.jit(jax.value_and_grad(string(20))), start + 1, jac=True, method="L-BFGS-B", tol=1e-14
    )
    buckled = minimize(string(20), start, tol=tol)
    assert buckled.success
    close(buckled.fun, expected.fun, 1e-6)
    solved(minimize(string(9), start, tol=tol), start)


def test_the_certificate_takes_up_a_preconditioner():
    size = 2000
    ends = np.ones(size)

    def inverse(_, vector):
        return jax.lax.linalg.tridiagonal_solve(-ends, 2 * ends, -ends, vector[:, None])[:, 0]

    result = minimize(string(20), np.zeros(size), method=ARC(scaling=inverse))
    assert result.success and result.fun < -4.39
    assert result.stats.hessian_products < size // 2


def test_a_sum_of_squares_at_0_needs_no_search_for_a_saddle():
    bending = lambda u: jnp.sum(jnp.diff(u, 2) ** 2) / 2
    result = minimize(bending, np.zeros(20_000))
    assert result.success and result.stats.hessian_products < 2000


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: jnp.mean((x - 1) ** 2) / 2 + x @ x + jnp.linalg.norm(x), True),
        (lambda x: jnp.sum(jnp.maximum(x, 0) + jnp.abs(x) ** 3), True),
        (lambda x: x @ x - 1, False),
        (lambda x: -0.5 * jnp.sum(x**2), False),
        (lambda x: jnp.sum(x**3), False),
        (lambda x: x[0] * x[1], False),
        (lambda x: jnp.sum((square := x.reshape(2, 2)) @ square), False),
        (lambda x: jnp.sum(jnp.real((1j * x) ** 2)), False),
    ],
)
def test_a_function_that_cannot_be_negative_is_known_by_its_form(function, expected):
    assert is_nonnegative(jax.make_jaxpr(function)(np.ones(4))) == expected


def test_the_resolution_check_refuses_a_fit_that_is_lost_in_rounding():
    t = np.linspace(0, 1, 20, dtype=np.float32)
    line = lambda t, slope, offset: slope * t + offset
    start = np.array([1, -1e6], np.float32)
    fit = arcjax.curve_fit(line, 1e6 + t, t + np.cos(9 * t) / 9, start)
    assert not fit.success and "resolution check" in fit.message


def test_the_tolerance_check_is_named():
    residuals = lambda x: jnp.exp(x * np.arange(5.0)) - np.arange(5.0) ** 2
    result = arcjax.least_squares(residuals, 1.0, tol=1e-30)
    assert result.status == Status.PRECISION_LIMIT and "tolerance check" in result.message


def test_a_peak_that_starts_outside_the_data_has_no_effect():
    t = np.linspace(400, 700, 50)
    peak = lambda t, height, center, floor: height * jnp.exp(-((t - center) ** 2)) + floor
    fit = arcjax.curve_fit(peak, t, 3 + np.cos(t) / 9, [1.0, 1.0, 1.0])
    assert fit.status == Status.NO_MINIMIZER and "center" in fit.message
    assert "floor" not in fit.message
    close(fit.params[2], np.mean(3 + np.cos(t) / 9))


@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit])
def test_a_separating_coefficient_is_named_and_the_other_is_usable(transform):
    """The first group has 3 events in 10, and the second has none."""
    y = np.r_[np.ones(3), np.zeros(12)]
    group = 1.0 * (np.arange(15) >= 10)

    def nll(b):
        odds = b["base"] + b["group"] * group
        return jnp.sum(jnp.logaddexp(0, odds) - y * odds)

    result = transform(lambda start: minimize(nll, start))({"base": 0.0, "group": 0.0})
    assert result.status == Status.NO_MINIMIZER and result.stats.steps < 60
    assert "x['group']" in result.message and "x['base']" not in result.message
    close(result.x["base"], np.log(3 / 7))
    close(result.fun, -3 * np.log(0.3) - 7 * np.log(0.7))


def test_a_cross_entropy_that_falls_to_zero_ends_promptly():
    random = np.random.default_rng(0)
    rows = random.normal(size=(60, 6))
    labels = np.argmax(rows @ random.normal(size=(6, 3)), axis=1)
    loss = lambda w: -jnp.mean(jax.nn.log_softmax(rows @ w)[np.arange(60), labels])
    result = minimize(loss, np.zeros((6, 3)))
    assert result.status == Status.NO_MINIMIZER and result.stats.steps < 100
    assert result.fun < 1e-11


def test_a_power_that_fades_is_seen_from_within_bounds():
    f = lambda x: 1 + (x[0] - 2) ** 2 - jnp.exp(-1 / x[1] ** 2) / 2
    result = minimize(f, [1.0, 1.0], bounds=(1e-3, None))
    assert result.status == Status.NO_MINIMIZER and "x[1]" in result.message


def test_a_power_that_falls_to_zero_is_not_unbounded():
    assert minimize(lambda x: x**-4, 1.0, bounds=(0.5, None)).status != Status.UNBOUNDED
    assert minimize(lambda x: 1 / x, 1.0, bounds=(0.5, None)).status == Status.NO_MINIMIZER


def test_a_start_at_which_everything_underflows_is_no_success():
    result = minimize(lambda x: -jnp.exp(-jnp.sum((x - np.array([70.0, -90])) ** 2)), np.ones(2))
    assert result.status == Status.NO_MINIMIZER and "no-effect check" in result.message


def test_an_untouched_start_is_handed_back_with_its_status():
    t = np.linspace(300, 320, 21)
    peak = lambda t, a, m, s: a * jnp.exp(-(((t - m) / s) ** 2))
    fit = arcjax.curve_fit(peak, t, peak(t, 2, 310, 3))
    assert fit.status == Status.NO_MINIMIZER and np.all(fit.params == 1)


def test_a_pole_is_no_minimizer():
    pole = plain(lambda x: x[1] ** 2 - 1 / ((x[0] - 1) ** 2 + 1e-32))
    assert verdict_at(pole, [1, 0], [3.0, 1.0]).check == Check.STATIONARITY
    well = plain(lambda x: x[1] ** 2 - 1 / ((x[0] - 1) ** 2 + 1e-8))
    assert verdict_at(well, [1, 0], [3.0, 1.0]).check == Check.NONE


def test_a_noisy_function_is_a_success_to_its_noise():
    """The noise is in the values alone, and is 10⁻⁶ of f."""
    ripple = lambda x: 1e-6 * jax.lax.stop_gradient(jnp.sin(1e13 * jnp.sum(x)))
    result = minimize(lambda x: jnp.sum(jnp.cosh(x - 1)) + ripple(x), np.array([3.0, -2.0]))
    assert result.success and result.stats.steps < 40
    close(result.x, 1, 1e-2)


@pytest.mark.parametrize("method", [None, ARC(hessian=arcjax.LBFGS())])
@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_shallow_saddle_in_many_variables_is_left(method, tol):
    size = 320
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    matrix = (axes * np.r_[-1e-3, np.geomspace(0.01, 1, size - 1)]) @ axes.T
    f = lambda x: x @ matrix @ x / 2 + (x @ x) ** 2
    result = minimize(f, np.zeros(size), method=method, tol=tol)
    assert result.success
    np.testing.assert_allclose(result.fun, -1e-6 / 16, rtol=1e-3)


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("tol", [None, 1e-7])
def test_the_farthest_point_of_a_ball_is_left(kind, tol):
    f = lambda x, radius: jnp.sum((x / radius - np.array([0.1, 0, 0])) ** 2)
    ball = {kind: lambda x, radius: x @ x / radius**2 - 1}
    for radius in (0.1, 1.0, 30.0):
        result = minimize(f, [-2 * radius, 0, 0], (radius,), tol=tol, **ball)
        assert result.success
        close(result.fun, 0.81, 1e-5)


def test_bounds_that_the_dynamics_repeat_leave_a_success():
    """Fuel is worth more the earlier it burns. Once it is gone, two bounds say the same."""
    steps = 40
    worth = 0.9 ** np.arange(steps)
    burning = lambda x: jnp.diff(x[1], prepend=1.0) + x[0] * (1 + x[0] / 10)
    box = np.array([[0.0], [0.6]]) + np.zeros(steps), np.array([[0.1], [1]]) + np.zeros(steps)
    result = minimize(lambda x: 1 - worth @ x[0], (box[0] + box[1]) / 2, bounds=box, eq=burning)
    last = 5 * (np.sqrt(1 + 0.4 * (0.4 - 3 * 0.101)) - 1)
    assert result.success
    close(result.x[0], np.r_[0.1, 0.1, 0.1, last, np.zeros(steps - 4)], 1e-7)


def test_growth_from_the_default_start_is_not_called_converged_early():
    t = np.linspace(0, 100, 30)
    fit = arcjax.curve_fit(
        lambda t, a, k, c: a * jnp.exp(k * t) + c, t, 2 * np.exp(t / 50) + 5, max_steps=200
    )
    assert not fit.success or fit.r_squared > 0.999


def test_a_polynomial_of_degree_nine_is_a_success():
    t = np.linspace(0, 1, 50)
    for seed in range(5):
        y = np.cos(4 * t) + 0.1 * np.random.default_rng(seed).normal(size=50)
        fit = arcjax.curve_fit(lambda t, *p: jnp.polyval(jnp.stack(p), t), t, y, np.zeros(10))
        solved(fit.result, np.polyfit(t, y, 9), 1e-4)


@pytest.mark.parametrize("gap", [2.0**-28, 2.0**-34, 2.0**-42])
def test_a_point_beside_a_zero_over_zero_is_refused(gap):
    """The ratio is 1 here, and f falls by 0.02 along a curved valley as narrow as the gap."""

    def fun(x):
        ratio = (x[0] - 2) / (x[1] - 3 - jnp.sum((x[2:] - 1) ** 2))
        return 1e9 + (ratio - 1) ** 2 + 0.01 * jnp.sum(x[2:] ** 2)

    verdict = verdict_at(plain(fun), [2 + gap, 3 + gap, 1, 1], [1.0, 2, 1.5, 1.5])
    assert verdict.check == Check.STATIONARITY


def test_a_drift_along_a_line_of_minimizers_is_no_fault():
    problem = plain(lambda x: 1 + (x[0] - x[1]) ** 2)
    assert verdict_at(problem, [1e5, 1e5], [5e4, 5e4]).check == Check.NONE
