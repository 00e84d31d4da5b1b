"""Calls of `curve_fit` that were written for SciPy's, and what they say when they fail."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close
from robust_errors import decay_covariance
from scipy.optimize import OptimizeWarning

import arcjax
from arcjax import curve_fit

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

T = np.linspace(0, 4, 25)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(0).normal(0, 0.05, 25)
decay = lambda t, height, rate: height * np.e ** (-rate * t)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def welsch(z):
    weight = np.e ** (-z / 2)
    return jnp.stack([2 * (1 - weight), weight, -weight / 2])


CALLS = {
    "by position": ((decay, T, Y, [1, 1], None, False, True, (0, 2.5), "trf", "3-point"), {}),
    "by name": ((), {"f": decay, "xdata": T, "ydata": Y, "nan_policy": None, "maxfev": 0}),
    "a float as the limit": ((decay, T, Y), {"bounds": (0, 9), "maxfev": 1e4}),
    "a column as the start": ((decay, T, Y, np.ones((2, 1))), {}),
    "a start in float32": ((decay, T, Y, [np.float32(2), np.float32(1)]), {"epsfcn": 1e-16}),
    "one number as ydata": ((lambda t, a, b: decay(t, a, b) - Y, T, 0), {}),
    "no xdata": ((lambda _, a, b: decay(T, a, b), None, Y), {}),
    "a loss": ((decay, T, Y, [3, 1]), {"method": "trf", "loss": welsch, "f_scale": 0.1}),
    "gaps": ((decay, np.where(T == 1, np.nan, T), Y), {"nan_policy": "omit", "sigma": 1 + T}),
    "gaps in two predictors": (
        (lambda x, a, b: decay(x[0], a, b) + x[1].mean(), [T, np.where(T == 1, np.nan, T / 99)], Y),
        {"nan_policy": "omit"},
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_call_gives_scipys_answer(name):
    arguments, keywords = CALLS[name]
    own = dict(keywords)
    if "loss" in own:
        own["loss"] = lambda z: np.array(welsch(z))
    params, covariance = curve_fit(*arguments, **keywords)
    if name == "a start in float32":  # SciPy then keeps to float32.
        arguments = arguments[:3]
    if name == "gaps":  # Older versions of SciPy omit no row of `sigma`.
        arguments, own = (decay, T[T != 1], Y[T != 1]), {"sigma": own["sigma"][T != 1]}
    expected = scipy.optimize.curve_fit(*arguments, **own, **TIGHT)
    if "loss" in own:  # SciPy's covariance is no M-estimator's.
        expected = expected[0], decay_covariance(T, Y, expected[0], "welsch", own["f_scale"])
    np.testing.assert_allclose(params, expected[0], rtol=1e-7)
    np.testing.assert_allclose(covariance, expected[1], rtol=1e-5)


def test_a_loss_that_has_changed_is_seen():
    for width in (0.01, 100.0):
        loss = lambda z, w=width: jnp.stack([w * jnp.log1p(z / w), w / (w + z), -w / (w + z) ** 2])
        own = arcjax.least_squares(lambda p: decay(T, *p) - Y, [3, 1], loss=loss)
        named = curve_fit(decay, T, Y, [3, 1], loss="cauchy", f_scale=width**0.5)
        close([*own.x, own.fun], [*named.params, named.chi2 / 2])


@pytest.mark.parametrize(
    "message, call",
    [
        ("fit failed.*resume=fit.result", lambda: curve_fit(decay, T, Y, [50, 3], maxfev=2)),
        ("could not be estimated", lambda: curve_fit(lambda t, a, b: a * t, T, Y)),
        ("could not be estimated", lambda: curve_fit(decay, T[:2], Y[:2])),
        ("1 of 2", lambda: jax.vmap(lambda y: curve_fit(decay, T, y))(np.stack([Y, Y * np.nan]))),
    ],
)
def test_unpacking_a_failure_warns_at_the_users_line(message, call):
    fit = call()
    for unpack in (tuple, lambda fit: fit[:]):
        with pytest.warns(OptimizeWarning, match=f"(?s){message}") as caught:
            assert unpack(fit)[0] is fit.params
        assert [warning.filename for warning in caught] == [__file__]


def test_unpacking_under_jit_is_silent_and_full_output_is_not():
    failing = lambda y, **more: curve_fit(decay, T, y, [50, 3], maxfev=2, **more)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jax.jit(lambda y: tuple(failing(y)))(Y)[1].shape == (2, 2)
    with pytest.warns(OptimizeWarning, match="fit failed"):
        assert failing(Y, full_output=True)[-1] == 5
