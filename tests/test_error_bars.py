"""Errors under a robust loss, on a set and at a bound, beside closed forms and simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import arcjax

T = np.linspace(-1, 1, 60)
TRUTH = np.array([2.0, 1.0])
line = lambda t, slope, offset: slope * t + offset


def assert_covers(ends, truth):
    lower, upper = map(np.asarray, ends)
    shares = np.mean((lower <= truth) & (truth <= upper), axis=0)
    assert np.all((shares >= 0.9) & (shares <= 0.98)), shares


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_intervals_cover_with_and_without_outliers(loss):
    random = np.random.default_rng(0)
    fit = lambda y, scale: arcjax.curve_fit(line, T, y, TRUTH, loss=loss, f_scale=scale).interval()
    intervals = jax.jit(jax.vmap(fit, (0, None)))
    for share in (0, 0.1):
        outliers = 100 * random.choice([-1, 0, 1], (1000, 60), p=[share / 2, 1 - share, share / 2])
        values = line(T, *TRUTH) + 0.1 * random.normal(size=(1000, 60)) + outliers
        for scale in (0.2, 1.0):
            assert_covers(intervals(values, scale), TRUTH)


def test_hubers_errors_match_his_formula_and_leave_out_omitted_rows():
    y = line(T, *TRUTH) + np.random.default_rng(1).standard_t(2, 60)
    y[::7] = np.nan
    fit = arcjax.curve_fit(line, T, y, loss="huber", nan_policy="omit")
    design = np.vander(T, 2)[~np.isnan(y)]
    residuals = design @ np.asarray(fit.params) - y[~np.isnan(y)]
    slopes, bends, count = np.clip(residuals, -1, 1), np.abs(residuals) < 1, len(design)
    correction = 1 + 2 / count * bends.var() / bends.mean() ** 2
    factor = correction * slopes @ slopes / (count - 2) / bends.mean()
    close(fit.covariance, factor * np.linalg.inv(design.T * bends @ design))
    close(np.array(fit.interval(profile=True)), np.array(fit.interval()), 0.05)


def test_shares_on_a_simplex_have_the_multinomials_errors():
    truth = np.array([0.6, 0.3, 0.1])
    counts = 1.0 * np.random.default_rng(0).multinomial(500, truth, 1000)

    def fit(counts):
        nll = lambda p: -counts @ jnp.log(p)
        return arcjax.likelihood_fit(nll, np.ones(3) / 3, within=arcjax.Simplex())

    fits, shares = jax.jit(jax.vmap(fit))(counts), counts / 500
    close(fits.stderr, np.sqrt(shares * (1 - shares) / 500), 1e-6)
    assert_covers(fits.interval(), truth)


def test_a_variance_at_its_bound_leaves_the_mean_its_error():
    """A meta-analysis of studies that differ only by their known errors."""
    variances = np.geomspace(0.05, 1, 12)
    effects = 0.5 + np.random.default_rng(0).normal(size=(1000, 12)) * variances**0.5

    def fit(effects):
        total = lambda p: variances + p[1]
        nll = lambda p: jnp.sum(jnp.log(total(p)) + (effects - p[0]) ** 2 / total(p)) / 2
        return arcjax.likelihood_fit(nll, [0.0, 1], bounds=arcjax.Box([-np.inf, 0], np.inf))

    fits = jax.jit(jax.vmap(fit))(effects)
    held = np.asarray(fits.params[:, 1] == 0)
    assert fits.success.all() and held.mean() > 0.5 and np.isfinite(fits.stderr).all()
    close(np.median(fits.stderr[held, 0]), np.sum(1 / variances) ** -0.5, 0.01)
    assert_covers([end[:, 0] for end in fits.interval()], 0.5)


@pytest.mark.parametrize("year", [2005, 2007, 2011, 2100])
def test_an_error_that_float32_cannot_resolve_is_not_called_small(year):
    years = np.arange(1990, 2021, dtype=np.float32)
    y = np.float32(0.3 * (years - 2000) + np.random.default_rng(0).normal(size=31))
    nll = lambda p: jnp.sum((p[0] * years + p[1] - y) ** 2) / 2
    error = arcjax.likelihood_fit(nll, np.zeros(2, np.float32)).derived(
        lambda p: p[0] * year + p[1]
    )[1]
    true = np.linalg.norm([year, 1] @ np.linalg.pinv(np.vander(np.float64(years), 2)))
    assert np.isinf(error) or abs(float(error) / true - 1) < 0.05
