import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import close, solved
from robust_errors import decay_covariance

import arcjax
from arcjax import ARC, curve_fit, least_squares

T = np.linspace(0, 4, 25)
decay = lambda t, height, rate: height * jnp.exp(-rate * t)
line = lambda t, slope, offset: slope * t + offset
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 25)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.1 + T / 10, "absolute_sigma": True},
        {"sigma": 0.5 ** np.abs(T - T[:, None])},
        {"bounds": (0, [2.5, 9]), "method": "trf", "maxfev": 500},
        *(
            {"loss": loss, "f_scale": 0.06, "method": "trf"}
            for loss in ("soft_l1", "huber", "cauchy", "arctan")
        ),
    ],
)
def test_a_scipy_call_gives_scipys_answer(options):
    options = options | TIGHT | {"p0": [2, 1]}
    on_host = lambda t, *p: np.array(decay(t, *map(float, p)))
    params, covariance = scipy.optimize.curve_fit(on_host, T, Y, **options)
    if "loss" in options:  # SciPy's covariance is no M-estimator's.
        covariance = decay_covariance(T, Y, params, options["loss"], options["f_scale"])
    for ours, theirs in zip(curve_fit(decay, T, Y, **options), (params, covariance), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_data_as_people_hold_them():
    t, y = np.arange(4.0), np.array([1.0, 3, 4, 8])
    gaps = np.ma.masked_equal([1, 3, -1, 4, 8], -1)
    for xdata, ydata in [
        (list(range(4)), [1, 3, 4, 8]),
        (pd.Series(t), pd.Series(y, index=[5, 2, 7, 1])),
        (t[:, None], y),
        (t[::-1], y[::-1, None]),
        ([0, 1, 9, 2, 3], gaps),
    ]:
        fit = curve_fit(line, xdata, ydata)
        close([*fit.params, fit.dof, fit.chi2], [2.2, 0.7, 2, 1.8])
    fit = curve_fit(line, [0, 1, np.nan, 2, 3], [1, 3, 5, 4, 8], nan_policy="omit")
    close([*fit.params, fit.dof], [2.2, 0.7, 2])


def test_timestamps_keep_their_digits():
    fit = curve_fit(line, 1e9 + np.arange(4.0), [1, 3, 4, 8])
    assert fit.success and fit.rank == 2
    close([fit.params[0], fit.stderr[0]], [2.2, 0.18**0.5], 1e-5)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        curve_fit(line, 1e9 + np.arange(4.0), [1, 3, 4, 8])


def test_units_change_the_answer_by_only_that():
    plain = curve_fit(decay, T, Y, [1, 1])
    for time, size in 10 ** np.random.default_rng(1).uniform(-12, 12, (20, 2)):
        fit, units = (
            curve_fit(decay, time * T, size * Y, [size, 1 / time]),
            np.array([size, 1 / time]),
        )
        assert fit.success
        close([fit.params / units, fit.stderr / units], [plain.params, plain.stderr])


def test_named_and_fixed_parameters():
    fit = curve_fit(line, T, Y, {"slope": 1, "offset": 0}, fixed={"offset": 2.0})
    close(
        [fit.params["slope"], fit.params["offset"], fit.stderr["offset"]],
        [T @ (Y - 2) / (T @ T), 2, 0],
    )
    assert fit.dof == 24 and "slope" in repr(fit) and "slope" in fit._repr_html_()
    close(curve_fit(line, T, Y, [1, 2], fixed=[False, True]).params, [fit.params["slope"], 2])


def test_undetermined_parameters_get_infinite_errors():
    fit = curve_fit(lambda x, a, b, c, unused: a * b * x[0] + c * x[1], (T, np.ones(25)), Y)
    _, covariance = np.polyfit(T, Y, 1, cov=True)
    assert fit.rank == 2
    close(fit.stderr, [np.inf, np.inf, covariance[1, 1] ** 0.5, np.inf])
    assert np.isfinite(fit.band((T, np.ones(25)))).all()


def test_an_equality_narrows_the_covariance():
    fit = curve_fit(line, T, Y, eq=lambda p: p[0] - p[1])
    tied = curve_fit(lambda t, a: a * (t + 1), T, Y)
    close(fit.covariance, np.full((2, 2), tied.covariance[0, 0]))


def test_the_band_of_a_line_is_the_textbooks():
    fit, at = curve_fit(line, T, Y), np.array([-1.0, 2.0])
    error = np.sqrt(fit.chi2 / 23 * (1 / 25 + (at - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)))
    half, center = scipy.stats.t.ppf(0.95, 23) * error, np.polyval(np.polyfit(T, Y, 1), at)
    close(fit.band(at, 0.9), [center - half, center + half])


@pytest.mark.parametrize(
    "method",
    [
        None,
        ARC(hessian="exact"),
        ARC(hessian="gauss-newton"),
        ARC(subproblem=arcjax.Lanczos()),
        arcjax.ARp(3),
    ],
)
def test_each_model_reaches_the_same_fit(method):
    residuals = lambda p: decay(T, *p) - Y
    result = least_squares(residuals, [1, 1], method=method)
    solved(result, scipy.optimize.least_squares(residuals, [1, 1], **TIGHT).x, 1e-7)
    close(
        [result.fun, *result.residuals],
        [np.sum(residuals(result.x) ** 2) / 2, *residuals(result.x)],
    )


def test_an_ill_conditioned_system_keeps_its_digits():
    matrix = np.vander(np.linspace(0, 1, 40), 13)  # Its Gram matrix has a condition number of 1e17.
    solved(least_squares(lambda x: matrix @ (x - 1), np.zeros(13)), 1, 1e-6)


def test_an_underdetermined_system_stops_at_residual_tol():
    result = least_squares(lambda x: {"r": x @ x - 4}, [3.0, 1.0, 2.0], residual_tol=1e-2)
    assert result.success and 1e-14 < abs(result.residuals["r"]) <= 1e-2


def test_a_scale_from_far_away_gives_no_false_success():
    # The first column shrinks by 50 orders of magnitude on the way.
    residuals = lambda x: jnp.array([x[0] * jnp.exp(x[1]) - 5, x[1] - 1])
    result = least_squares(residuals, [5 * np.exp(-120), 120.0], max_steps=20_000)
    solved(result, [5 / np.e, 1])


def test_a_rate_is_not_thrown_to_where_it_has_no_effect():
    t, rise = np.arange(1.0, 11), lambda t, height, rate: height * (1 - jnp.exp(-rate * t))
    for start in [(1, 1), (0.1, 3), (5, 8)]:
        close(curve_fit(rise, t, rise(t, 300, 0.4), start).params, [300, 0.4])
