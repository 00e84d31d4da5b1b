"""What a fit reports beyond its parameters, beside lmfit, iminuit and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import close
from scipy.optimize import OptimizeWarning

import arcjax
from arcjax import curve_fit, likelihood_fit

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

T = np.linspace(0.2, 6, 30)
NOISE = np.random.default_rng(0).normal(size=30)
line = lambda t, slope, offset: slope * t + offset
decay = lambda t, height, rate, floor: height * np.e ** (-rate * t) + floor
Y = decay(T, 3, 0.7, 0.5) + 0.2 * NOISE
ONE_SIGMA = scipy.stats.norm.cdf(1) * 2 - 1
SAMPLE = np.random.default_rng(1).normal(3, 2, 12)


def normal(p, sample):
    return jnp.sum(jnp.log(p[1]) + ((sample - p[0]) / p[1]) ** 2 / 2)


def summary(y):
    fit = curve_fit(decay, T, y)
    return {
        "statistics": jnp.stack([fit.reduced_chi2, fit.r_squared, fit.aic, fit.bic]),
        "correlation": fit.correlation,
        "half-life": jnp.stack(fit.derived(lambda p: jnp.log(2.0) / p[1])),
        "band": jnp.stack(fit.band(T, prediction=True)),
        "profile": jnp.stack(fit.interval(profile=True)),
    }


def lmfits_summary(y):
    lmfit = pytest.importorskip("lmfit")
    model, names = lmfit.Model(decay), ["height", "rate", "floor"]
    start = model.make_params(height=1, rate=1, floor=1)
    start.add("life", expr="log(2) / rate")
    fit = model.fit(y, start, t=T, fit_kws={"xtol": 1e-14, "ftol": 1e-14, "epsfcn": 1e-16})
    fit.eval_uncertainty(sigma=0.95, dscale=1e-4)
    ends, errors = fit.conf_interval(sigmas=[0.95]), np.diag(fit.covar) ** 0.5
    return {
        "statistics": [fit.redchi, fit.rsquared, fit.aic, fit.bic],
        "correlation": fit.covar / errors / errors[:, None],
        "half-life": [fit.params["life"].value, fit.params["life"].stderr],
        "band": [fit.best_fit - fit.dely_predicted, fit.best_fit + fit.dely_predicted],
        "profile": [[ends[name][end][1] for name in names] for end in (0, 2)],
    }


def test_the_statistics_are_lmfits_bare_and_under_jit_and_vmap():
    sets = np.stack([Y, Y + 0.1 * NOISE[::-1]])
    expected, batch = list(map(lmfits_summary, sets)), jax.jit(jax.vmap(summary))(sets)
    for name, bare in summary(Y).items():
        wanted = [expected[0][name], *(each[name] for each in expected)]
        close([bare, *batch[name]], wanted, 1e-4 if name == "profile" else 1e-6)


def test_a_weighted_line_has_the_textbooks_statistics():
    sigma, at = 0.1 + T / 10, np.array([0.0, 9.0])
    fit = curve_fit(line, T, Y, sigma=sigma, absolute_sigma=True)
    params, covariance = np.polyfit(T, Y, 1, w=1 / sigma, cov="unscaled")
    chi2 = np.sum(((np.polyval(params, T) - Y) / sigma) ** 2)
    total = np.sum(((Y - np.average(Y, weights=sigma**-2)) / sigma) ** 2)
    close([fit.r_squared, fit.aic, fit.bic], [1 - chi2 / total, chi2 + 4, chi2 + 2 * np.log(30)])

    quantile, errors = scipy.stats.norm.ppf(0.95), np.diag(covariance) ** 0.5
    for profile in (False, True):
        ends = fit.interval(0.9, profile=profile)
        close(ends, [params - quantile * errors, params + quantile * errors])
    design = np.c_[at, np.ones(2)]
    half = quantile * np.sqrt(np.diag(design @ covariance @ design.T) + [0.01, 1])
    band = fit.band(at, 0.9, prediction=True, sigma=[0.1, 1])
    close(band, [design @ params - half, design @ params + half])
    with pytest.raises(ValueError, match="`sigma` is needed"):
        fit.band(at, prediction=True)


def test_intervals_cover_the_truth_as_often_as_they_say():
    truth, random = np.array([3, 0.7, 0.5]), np.random.default_rng(2)
    sets, fresh = decay(T, *truth) + random.normal(0, 0.2, (2, 2000, 30))
    fits = jax.vmap(lambda y: curve_fit(decay, T, y))(sets)
    assert fits.success.all()
    for (lower, upper), wanted in [
        (fits.interval(), truth),
        (fits.interval(profile=True), truth),
        (fits.band(T[::10], prediction=True), fresh[:, ::10]),
    ]:
        shares = np.mean((np.asarray(lower) <= wanted) & (wanted <= np.asarray(upper)), axis=0)
        assert np.all((shares >= 0.93) & (shares <= 0.97)), shares


def test_a_profile_follows_a_change_of_parameter():
    (low, _), (high, _) = curve_fit(line, T, T / 9 + NOISE / 3).interval()
    fit = curve_fit(lambda t, root, offset: root**3 * t + offset, T, T / 9 + NOISE / 3)
    close(np.array(fit.interval(profile=True))[:, 0], np.cbrt([low, high]), 1e-5)


def test_a_profile_ends_at_a_bound_at_the_domains_edge_or_never():
    t, y = T - T.mean(), 0.02 * T + NOISE / 3
    (low, _), (high, _) = curve_fit(line, t, y).interval()
    assert low < 0 < curve_fit(line, t, y).params[0]
    for model, keywords, expected in [
        (line, {"bounds": ([0, -9], 9)}, [0, high]),
        (line, {"ineq": lambda p: p[0]}, [0, high]),
        (lambda t, square, b: jnp.sqrt(square) * t + b, {}, [0, high**2]),
        (lambda t, log, b: jnp.exp(log) * t + b, {}, [-np.inf, np.log(high)]),
    ]:
        ends = curve_fit(model, t, y, [0.01, 0], **keywords).interval(profile=True)
        close(np.array(ends)[:, 0], expected, 1e-5)
    ends = curve_fit(lambda t, a, b, c: (a + b) * t + c, T, y).interval(profile=True)
    close(np.array(ends)[:, :2], [[-np.inf] * 2, [np.inf] * 2])


def test_a_profile_keeps_fixed_parameters_equalities_and_sets():
    tied = np.array(curve_fit(lambda t, a: a * (t + 1), T, Y).interval())
    close(curve_fit(line, T, Y, eq=lambda p: p[0] - p[1]).interval(profile=True), tied[:, [0, 0]])
    held = curve_fit(lambda t, a, b: a * (t + b), T, Y, {"a": 1, "b": 1}, fixed="b")
    lower, upper = held.interval(profile=True)
    close([[lower["a"], lower["b"]], [upper["a"], upper["b"]]], np.c_[tied, [1, 1]])

    counts = np.array([3.0, 7.0])
    nll = lambda p: -jnp.sum(counts * jnp.log(p))
    on_simplex = likelihood_fit(nll, [0.5, 0.5], within=arcjax.Simplex()).interval(profile=True)
    rise = lambda p: (
        2 * (nll(np.array([p, 1 - p])) - nll(counts / 10)) - scipy.stats.chi2.ppf(0.95, 1)
    )
    low, high = (scipy.optimize.brentq(rise, *ends) for ends in [(1e-9, 0.3), (0.3, 1 - 1e-9)])
    close(on_simplex, [[low, 1 - high], [high, 1 - low]], 1e-5)


def test_a_profile_that_cannot_be_trusted_is_nan_and_warns(tmp_path):
    wells = lambda x: (x**2 - 1) ** 2 + x / 2
    with pytest.warns(OptimizeWarning, match="below the fit"):
        lower, upper = likelihood_fit(wells, 1.0).interval(profile=True)
    assert np.isnan(lower) and upper > 1

    (file := tmp_path / "shift").write_text("0")
    fit = curve_fit(lambda t, a, b: line(t, a, b) + float(file.read_text()), T, Y)
    file.write_text("1")
    with pytest.warns(OptimizeWarning, match="has changed"):
        assert np.isnan(fit.interval(profile=True)).all()
    with pytest.warns(OptimizeWarning, match="fit failed"):
        assert np.isnan(curve_fit(decay, T, Y, max_steps=1).interval(profile=True)).all()
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda y: curve_fit(line, T, y).interval(profile=True)[0][0])(Y)


def test_a_profile_in_float32_and_of_exact_data():
    expected = np.array(curve_fit(decay, T, Y).interval(profile=True))
    with jax.enable_x64(False):
        for size in (1, 1e-25):
            units = np.array([size, 1, size])
            ends = curve_fit(decay, T, size * Y, units).interval(profile=True)
            close(np.array(ends) / units, expected, 2e-3)
    exact = curve_fit(decay, T, decay(T, 3, 0.7, 0.5))
    close(exact.interval(profile=True), [[3, 0.7, 0.5]] * 2)


def test_the_errors_have_derivatives():
    def errors(y):
        fit = curve_fit(decay, T, y)
        ends = fit.band(T[:1], prediction=True)[1][0], fit.interval()[0][1]
        nll = likelihood_fit(normal, [1, 1], (y,), bounds=(0.01, 9))
        return jnp.stack([*ends, fit.derived(jnp.prod)[1], fit.correlation[0, 1], nll.stderr[1]])

    errors, step = jax.jit(errors), 1e-5 * NOISE[::-1]
    close(
        jax.jvp(errors, (Y,), (step,))[1] / 1e-5, (errors(Y + step) - errors(Y - step)) / 2e-5, 1e-6
    )


def test_a_likelihood_has_minuits_errors_and_intervals():
    iminuit = pytest.importorskip("iminuit")
    bounds, nll = ([-np.inf, 0.01], np.inf), jax.jit(lambda p: normal(p, SAMPLE))
    minuit = iminuit.Minuit(nll, [1.0, 1.0])
    minuit.errordef, minuit.tol, minuit.strategy = 0.5, 1e-8, 2
    minuit.limits = [(None, None), (0.01, None)]
    minuit.migrad().hesse().minos()
    errors = np.array([[end.lower, end.upper] for end in minuit.merrors.values()]).T

    def found(sample):
        start = arcjax.minimize(normal, [1, 1], (sample,), bounds=bounds)
        fit = likelihood_fit(normal, start, (sample,), bounds=bounds)
        return fit.params, fit.stderr, *fit.interval(ONE_SIGMA, profile=True)

    expected = [minuit.values, minuit.errors, *(np.array(minuit.values) + errors)]
    close(found(SAMPLE), expected, 2e-3)
    close(np.array(jax.jit(jax.vmap(found))(np.stack([SAMPLE, -SAMPLE])))[:, 0], expected, 2e-3)


def test_a_normal_sample_has_its_closed_form():
    fit = likelihood_fit(normal, [1, 1], (SAMPLE,), bounds=([-9, 0.01], 99))
    mean, deviation, count = SAMPLE.mean(), SAMPLE.std(), SAMPLE.size
    close(fit.covariance, np.diag([1, 0.5]) * deviation**2 / count)
    half = deviation * np.sqrt(np.expm1(scipy.stats.chi2.ppf(0.95, 1) / count))
    close(np.array(fit.interval(profile=True))[:, 0], [mean - half, mean + half], 1e-6)
    close(fit.derived(lambda p: p[1] ** 2), [deviation**2, deviation**2 * np.sqrt(2 / count)])
    close(fit.aic, count * (1 + 2 * np.log(deviation)) + 4)
    with pytest.raises(ValueError, match="`p0` is the result of a solve with `bounds`"):
        likelihood_fit(normal, fit.result, (SAMPLE,))


def test_a_likelihoods_errors_follow_a_curved_equality():
    # Along the unit circle, this is −10·cos θ.
    fit = likelihood_fit(lambda p: -10 * p[0], [0.6, 0.8], eq=lambda p: p @ p - 1)
    close([*fit.stderr, fit.rank], [0, 0.1**0.5, 1], 1e-7)
    flat = likelihood_fit(lambda p: (p[0] + p[1]) ** 2 + p[2] ** 2 / 8, [1, 2, 3])
    close([*flat.stderr, flat.rank], [np.inf, np.inf, 2, 2])


@pytest.mark.parametrize("keywords", [{}, {"ineq": lambda p: 9 - p[0]}])
def test_the_report_marks_what_is_fixed_or_at_a_bound(keywords):
    fit = curve_fit(decay, T, Y, bounds=(0, [2, 9, 9]), fixed={"floor": 0.4}, **keywords)
    height, rate, floor, *footer = repr(fit).splitlines()[1:]
    assert height.endswith("at upper bound") and floor.endswith("fixed") and "at" not in rate[4:]
    assert f"AIC {fit.aic:.6g}" in footer[0] and f"R² {fit.r_squared:.6g}" in footer[0]
    assert footer[1:] == [f"Correlations: height, rate {fit.correlation[0, 1]:+.3f}.", "Converged."]
    assert "at upper bound" in fit._repr_html_()
    table = fit.to_dataframe(0.9)
    close(table[["lower", "upper"]].T, fit.interval(0.9))
    assert table.note.to_dict() == {"height": "at upper bound", "rate": "", "floor": "fixed"}


def test_like_fits_stack_and_pass_through_jit():
    fits = [curve_fit(decay, T, y) for y in (Y, np.ma.masked_greater(Y, 3))]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    close(batch.correlation, [fit.correlation for fit in fits])
    close(jax.jit(lambda fit: fit.interval(profile=True))(fits[1]), fits[1].interval(profile=True))
