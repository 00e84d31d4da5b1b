"""Models that are finite where a term of theirs is singular."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, solved
from jax import lax

import arcjax

T = np.array([0, 0.1, 0.3, 1, 2, 3, 10, 30])
P = np.array([2.0, 0.7, 1.5])

GAPS = np.where(T == 1, np.nan, T)


def distances(xp, points):
    return xp.sqrt(xp.sum((points[:, None] - points[None]) ** 2, -1))


MODELS = {
    "Hill": lambda xp, t, a, n, h: a / (1 + (t / h) ** n),
    "Hill, rising": lambda xp, t, a, n, h: a / (1 + (t / h) ** -n),
    "Hill, inverted": lambda xp, t, a, n, h: a / (1 + (h / t) ** n),
    "Hill, by logarithms": lambda xp, t, a, n, h: a / (1 + 10 ** ((xp.log10(h) - xp.log10(t)) * n)),
    "Hill, in doublings": lambda xp, t, a, n, h: a / (1 + xp.exp2(n * xp.log2(t / h))),
    "stretched exponential": lambda xp, t, a, n, h: a * xp.exp(-((t / h) ** n)),
    "Chapman and Richards": lambda xp, t, a, n, h: a * (1 - xp.exp(-h * t)) ** n,
    "diffusion": lambda xp, t, a, n, h: xp.sqrt(2 * a * t) + n * xp.cbrt(h * t),
    "Arrhenius": lambda xp, t, a, n, h: a * xp.exp(-h / (n * t)),
    "a delay": lambda xp, t, a, n, h: a * xp.maximum(t - h, 0) ** n,
    "entropy": lambda xp, t, a, n, h: a * xp.where(t > 0, t * xp.log(t / h), n),
    "a tail that is not taken": lambda xp, t, a, n, h: xp.where(t > h, a * (t - h) ** -n, t * a),
    "nested branches": lambda xp, t, a, n, h: xp.where(
        t > h, xp.where(t > 5 * n, xp.log(t - 5 * n), a * xp.sqrt(t - h)), xp.sqrt(h - t)
    ),
    "a scalar branch": lambda xp, t, a, n, h: t * xp.where(a > 5, xp.log(a - 5) * h, n * h) + a,
    "a condition on the branch": lambda xp, t, a, n, h: xp.nan_to_num(a * xp.sqrt(t - h) + n),
    "missing data": lambda xp, t, a, n, h: xp.nansum((GAPS - a * t**n) ** 2) * h + 0 * t,
    "distances": lambda xp, t, a, n, h: distances(xp, xp.stack([t / h, xp.cos(t) * a], 1)) @ t * n,
    "repeated points": lambda xp, t, a, n, h: (
        xp.exp(-distances(xp, xp.stack([xp.round(t) * xp.exp(h), t * 0 + a], 1))) @ t * n
    ),
    "distances by hypot": lambda xp, t, a, n, h: (
        xp.hypot((t * a)[:, None] - (t * a)[None], (t / h)[:, None] - (t / h)[None]) @ t * n
    ),
    "a norm of zero data": lambda xp, t, a, n, h: xp.sqrt((t * a) ** 2 + (t * h) ** 2) * n,
    "a row of zeros": lambda xp, t, a, n, h: xp.sqrt(xp.stack([t, t**2], 1) @ xp.stack([a, h])) * n,
    "a logistic that overflows": lambda xp, t, a, n, h: a / (1 + xp.exp(100 * n * (t - h / 5))),
    "Gompertz": lambda xp, t, a, n, h: a * xp.exp(-xp.exp(100 * n * (t - h / 5))),
}


def in_numpy(model, p):
    with np.errstate(all="ignore"):
        return model(np, T, *p)


@pytest.mark.parametrize("name", MODELS)
def test_three_orders_of_derivative_match_differences(name):
    weights = np.cos(np.arange(T.size))
    total = lambda p: weights @ MODELS[name](jnp, jnp.asarray(T), *p)
    tensors = jax.jit(lambda p: arcjax.taylor(total, p, 3).tensors())
    close(tensors(P)[0], weights @ in_numpy(MODELS[name], P))
    sides = [(tensors(P + step), tensors(P - step)) for step in 1e-6 * np.eye(3)]
    for order in range(3):
        differences = np.array([(up[order] - down[order]) / 2e-6 for up, down in sides])
        assert np.isfinite(differences).all()
        close(tensors(P)[order + 1], differences, 1e-5)


def test_a_fit_and_its_errors_match_scipy():
    model = MODELS["Hill"]
    y = in_numpy(model, P) + 0.01 * np.sin(np.arange(T.size))
    params, covariance = scipy.optimize.curve_fit(lambda t, *p: in_numpy(model, p), T, y, [1, 1, 1])
    fit = arcjax.curve_fit(lambda t, *p: model(jnp, t, *p), T, y, [1, 0.8, 1])
    assert fit.success and np.isfinite(fit.band(T)).all()
    np.testing.assert_allclose(
        [*fit.params, *fit.stderr], [*params, *np.diag(covariance) ** 0.5], rtol=1e-4
    )


def test_data_in_chunks_are_followed_too():
    loss = arcjax.sum_over_chunks(lambda d, t: jnp.sum((jnp.sqrt(d * t) - jnp.sqrt(6 * t)) ** 2), 3)
    solved(arcjax.minimize(loss, 1.0, (T,)), 6)


def test_a_slope_that_is_really_infinite_stays_so():
    slope = lambda f: jax.jit(lambda: arcjax.taylor(f, 0.0, 1).tensors()[1])()
    assert not np.isfinite(slope(lambda d: jnp.sum(jnp.sqrt(d * T))))
    assert not np.isfinite(slope(lambda a: 1 / (1 / a + 1)))
    assert not np.isfinite(slope(lambda a: jnp.sum(distances(jnp, (a * T)[:, None]))))


@pytest.mark.parametrize("form", [lambda a: 1 / (1 + 1 / a), lambda a: jnp.exp(jnp.log(a))])
def test_a_pole_that_cancels_is_not_called_flat(form):
    slope = jax.jit(lambda: arcjax.taylor(form, 0.0, 1).tensors()[1])()
    assert np.isnan(slope) or slope == 1


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: lambda d: lax.cond(d > 0, f, lambda d: d, d),
        lambda f: lambda d: lax.while_loop(lambda s: s[0] < 1, lambda s: (1, f(d)), (0, 0.0))[1],
        jax.checkpoint,
    ],
)
def test_branches_and_loops_are_followed(wrap):
    loss = wrap(lambda d: jnp.sum((jnp.sqrt(d * T) - np.sqrt(6 * T)) ** 2))
    solved(arcjax.minimize(loss, 1.0), 6)


def test_a_derivative_that_stays_nan_is_traced_to_its_line():
    def loss(x):
        root = jnp.arccos(x / x)
        return jnp.sum(root + x**2)

    def outside(x):
        return jnp.sum(jnp.log(x - 2) ** 2)

    for function, name in ((loss, "acos"), (outside, "log")):
        result = arcjax.minimize(function, np.ones(2))
        assert result.status == arcjax.Status.NONFINITE
        line = function.__code__.co_firstlineno + 1
        assert f"`{name}`" in result.message and f"test_singularities.py:{line}" in result.message


def test_a_start_on_a_cusp_is_left():
    pixels = np.arange(9.0)
    profile = lambda t, center, width: jnp.exp(-jnp.sqrt((t - center) ** 2) / width)
    fit = arcjax.curve_fit(profile, pixels, profile(pixels, 4.3, 2.0), [4.0, 1.0])
    solved(fit.result, [4.3, 2])
    solved(
        arcjax.minimize(lambda x: jnp.sum(x) - 4 * jnp.prod(x) ** 0.25, [0, 0], bounds=(0, 9)), 1
    )
