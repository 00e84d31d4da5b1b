"""Fits whose data fit in float32, although their squares do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import arcjax

T = np.linspace(-3, 3, 40)
NOISE = np.random.default_rng(0).normal(0, 0.02, T.size)


def peak(xp, t, height, center, width):
    return height * xp.exp(-((t - center) ** 2) / (2 * width**2))


def model(t, *p):
    return peak(jnp, t, *p)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("method", [None, arcjax.ARC(subproblem=arcjax.Lanczos())])
def test_parameters_and_errors_follow_the_units(method):
    y, start = peak(np, T, 2, 0.4, 0.8) + NOISE, np.array([1.5, 0.1, 1.0])
    params, covariance = scipy.optimize.curve_fit(lambda *a: peak(np, *a), T, y, start)
    random, decades = np.random.default_rng(1), 26 if method is None else 15
    for size, length in 10 ** random.uniform([-decades, -12], [decades, 12], (30, 2)):
        if not 1e-30 < size / length < 1e30:  # The Jacobian itself must fit.
            continue
        units = np.array([size, length, length])
        fit = arcjax.curve_fit(model, length * T, size * y, start * units, method=method)
        assert fit.success, (size, length)
        np.testing.assert_allclose(fit.params / units, params, rtol=1e-4)
        np.testing.assert_allclose(fit.stderr / units, np.diag(covariance) ** 0.5, rtol=1e-3)
    lower, upper = fit.band(length * T)
    assert np.all(lower < upper) and np.isfinite(upper).all()


def test_a_start_of_ones_reaches_data_of_any_size():
    line, y = lambda t, slope, offset: slope * t + offset, 2 * T + 1 + NOISE
    for size in (1e-24, 1e-12, 1e12, 1e24):
        fit = arcjax.curve_fit(line, T, size * y)
        assert fit.success, size
        np.testing.assert_allclose(fit.params / size, np.polyfit(T, y, 1), rtol=1e-4)


def test_thresholds_and_results_stay_in_the_users_units():
    residuals = lambda x: 1e-15 * jnp.array([x[0] ** 3 - 8, x[1] + 1])
    result = arcjax.least_squares(residuals, [9.0, 1.0], bounds=(0, None), tol=1e-18)
    assert result.success and result.optimality <= 1e-18
    np.testing.assert_allclose(
        [*result.x, result.fun, result.multipliers.bounds[1]], [2, 0, 0.5e-30, 1e-30], rtol=1e-3
    )


def test_rounding_that_buries_the_data_is_no_fit():
    years = np.arange(2000.0, 2030)
    y = 0.01 * (years - 2015) ** 3
    fit = arcjax.curve_fit(lambda t, a, b, c, d: ((a * t + b) * t + c) * t + d, years, y)
    assert not fit.success or fit.chi2 <= 0.01 * y.size * y.var()
