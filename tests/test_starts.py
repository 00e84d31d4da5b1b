import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import arcjax
from arcjax import curve_fit, likelihood_fit

T = np.linspace(0, 6, 40)
wave = lambda t, height, frequency: height * jnp.sin(frequency * t)
Y = 2 * np.sin(4 * T) + np.random.default_rng(0).normal(0, 0.1, 40)
wells = lambda x: (x**2 - 1) ** 2 + x / 2
WELLS = np.sort(np.roots([4, 0, -4, 0.5]))[[0, 2]]


@pytest.mark.parametrize("bounds", [(0, 9), (0.01, 20), (0, np.inf), None])
def test_drawn_starts_find_the_fit_that_one_start_misses(bounds):
    best = curve_fit(wave, T, Y, [2, 4])
    assert curve_fit(wave, T, Y, [1, 1], bounds=bounds).chi2 > 10 * best.chi2
    fit = curve_fit(wave, T, Y, [1, 1], bounds=bounds, starts=64)
    close([fit.params, fit.stderr, fit.minima.params[0]], [best.params, best.stderr, best.params])
    assert np.all(np.diff(fit.minima.fun) > -1e-9) and 1 < fit.minima.count.sum() <= 64


def test_each_minimum_is_listed_once_with_its_starts():
    fit = likelihood_fit(wells, 2.0, starts=[-3, 0.5, -0.2, 7])
    close([fit.minima.params, fit.minima.fun, fit.minima.count], [WELLS, wells(WELLS), [2, 3]])
    assert f"{wells(WELLS[1]):.6g} (3)" in repr(fit)
    exact = curve_fit(lambda t, a, b: a * t + b, T, 2 * T, starts=9)
    assert exact.minima.count.tolist() == [9]
    periodic = likelihood_fit(lambda p: -jnp.cos(p["x"]), {"x": 0.1}, starts=[{"x": 4 * np.pi}])
    close(periodic.minima.params["x"], [0, 4 * np.pi])


def test_among_equal_fits_the_start_says_which_is_meant():
    for sign in (1, -1):
        fit = curve_fit(wave, T, Y, [sign, sign], starts=[[2, 4], [-2, -4]])
        assert np.all(sign * fit.params > 1.9)


def test_starts_under_jit_vmap_and_grad():
    def best(tilt):
        return likelihood_fit(lambda x: wells(x) + tilt * x, 1.0, bounds=(-2, 2), starts=6)

    fits = jax.jit(jax.vmap(best))(np.array([0.0, -1.0]))
    close(fits.params, [WELLS[0], -WELLS[0]])
    assert (fits.minima.count > 0).tolist() == [[True] * 2 + [False] * 4] * 2
    _, change = jax.jvp(best, (0.0,), (1.0,))
    close(change.params, -1 / (12 * WELLS[0] ** 2 - 4))
    assert not np.any(change.minima.params)


def test_a_failure_below_all_minima_is_not_hidden():
    fit = likelihood_fit(lambda x: x**3 / 3 - x, 2.0, starts=[-2.0])
    assert fit.status == arcjax.Status.UNBOUNDED
    close(fit.minima.params, [1])
    outside = likelihood_fit(lambda x: x - jnp.log(x), -1.0, starts=[3.0])
    assert outside.success and outside.minima.count.tolist() == [1]


def test_starts_with_constraints_fixed_parameters_and_a_history():
    fit = likelihood_fit(lambda p: wells(p[0]), [1, 1], eq=lambda p: p[0] - p[1], starts=[[-2, 0]])
    close(fit.minima.params, np.c_[WELLS, WELLS])
    fit = curve_fit(wave, T, Y, bounds=(0, 9), fixed={"height": 2.0}, starts=32, history=True)
    assert np.all(fit.minima.params[:, 0] == 2) and abs(fit.params[1] - 4) < 0.01
    close(fit.result.history.x[-1], fit.params)


@pytest.mark.parametrize("starts, solves", [(None, 1), (3, 3)])
def test_a_callback_sees_each_start(starts, solves):
    seen = []
    fit = curve_fit(wave, T, Y, [2, 4], starts=starts, callback=seen.append)
    assert fit.success and sum(iterate.step == 1 for iterate in seen) == solves
