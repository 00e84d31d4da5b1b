"""After each `success`, SciPy polishes the point in float64 and finds nothing materially lower.

Each model is written once for NumPy and for JAX. A draw gives a solve, and the objective in NumPy.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import arcjax

DRAWS = 12
# A polish may gain this share of |f|, and this share squared of the fall from the start.
MATERIAL = {np.float64: 1e-7, np.float32: 2e-3}


def fitted(model, t, truth, random, dtype):
    """From the default start, which is all ones."""
    clean = model(np, t, *truth)
    y = (clean + 0.02 * np.ptp(clean) * random.normal(size=t.size)).astype(dtype)
    t = t.astype(dtype)
    start = np.ones(len(truth), dtype)
    fit = arcjax.curve_fit(lambda t, *p: model(jnp, t, *p), t, y, start, max_steps=300)
    return fit.result, lambda p: np.sum((model(np, t.astype(float), *p) - y) ** 2), start, {}


def minimized(f, start, data, dtype, **constraints):
    start = start.astype(dtype)
    data = tuple(np.asarray(array, dtype) for array in data)
    result = arcjax.minimize(
        lambda x, *data: f(jnp, x, *data), start, data, max_steps=600, **constraints
    )
    return result, lambda x: f(np, x, *(array.astype(float) for array in data)), start, constraints


def times(random):
    return np.linspace(0, 10 ** random.uniform(0, 2.3), 40)


def growth(random, dtype):
    t = times(random)
    truth = random.uniform(1, 5), random.uniform(-3, 3) / t[-1], random.uniform(-5, 5)
    return fitted(lambda xp, t, a, k, c: a * xp.exp(k * t) + c, t, truth, random, dtype)


def sigmoid(random, dtype):
    t = times(random)
    truth = random.uniform(1, 50), random.uniform(5, 20) / t[-1], random.uniform(0.3, 0.7) * t[-1]
    model = lambda xp, t, top, rate, middle: top / (1 + xp.exp(rate * (middle - t)))
    return fitted(model, t, truth, random, dtype)


def peak(random, dtype):
    t = times(random)
    t = t + random.integers(2) * t[-1]
    truth = random.uniform(1, 9), t[random.integers(10, 30)], np.ptp(t) / 10, random.normal()
    model = lambda xp, t, a, center, width, c: a * xp.exp(-(((t - center) / width) ** 2)) + c
    return fitted(model, t, truth, random, dtype)


def two_decays(random, dtype):
    """The start treats both terms alike, and so does every gradient from there."""
    t = np.linspace(0, random.uniform(3, 20), 40)
    truth = *random.uniform(1, 5, 2), *(random.uniform([0.5, 8], [2, 20]) / t[-1])
    model = lambda xp, t, a, b, k, m: a * xp.exp(-k * t) + b * xp.exp(-m * t)
    return fitted(model, t, truth, random, dtype)


def mixture(random, dtype):
    """Two normal densities of one width, from a start at which they coincide."""

    def nll(xp, p, y):
        first, second = (-(((y - mean) * xp.exp(-p[2])) ** 2) / 2 for mean in p[:2])
        return xp.sum(p[2] + xp.logaddexp(0, p[3]) - xp.logaddexp(first, second + p[3]))

    y = random.normal(size=80) + random.uniform(2, 5) * (random.random(80) < 0.4)
    return minimized(nll, np.zeros(4), [y], dtype)


def design(random):
    """With a rare group, which may hold no event at all."""
    dummy = np.arange(50) < random.integers(2, 8)
    return np.c_[np.ones(50), random.normal(size=50) * 10 ** random.uniform(-2, 2), dummy]


def logistic(random, dtype):
    rows = design(random)
    y = random.logistic(size=50) < rows @ [-0.5, 1 / rows[:, 1].std(), -1]
    nll = lambda xp, b, rows, y: xp.sum(xp.logaddexp(0, rows @ b) - y * (rows @ b))
    return minimized(nll, np.zeros(3), [rows, y], dtype)


def poisson(random, dtype):
    rows = design(random)
    y = random.poisson(np.exp(rows @ [0.5, 0.5 / rows[:, 1].std(), -2]))
    nll = lambda xp, b, rows, y: xp.sum(xp.exp(rows @ b) - y * (rows @ b))
    return minimized(nll, np.zeros(3), [rows, y], dtype)


def disguised_valley(random, dtype):
    """Far from the origin, along skewed axes, and with a constant."""
    digits = np.finfo(dtype).precision * random.uniform(0, 1, 3)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0] * np.logspace(0, -digits[0] / 4, 3)
    shift = 10 ** (digits[1] / 2.5) * random.choice([-1, 1], 3)

    def f(xp, z, axes, shift, constant):
        x = axes @ (z - shift) - 1
        return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2) + constant

    return minimized(f, shift, [axes, shift, 10 ** (digits[2] / 1.5)], dtype)


def outside_a_ball(random, dtype):
    """The start lies on an axis of symmetry, which leads to a saddle on the ball."""
    weights = random.uniform(1, 3, 4)
    center = np.eye(4)[0] * random.uniform(0.05, 0.5)
    f = lambda xp, x, weights, center: weights @ (x - center) ** 2
    start = np.eye(4)[0] * random.choice([-2, 2])
    return minimized(f, start, [weights, center], dtype, ineq=lambda x, *_: x @ x - 1)


MODELS = [growth, sigmoid, peak, two_decays, mixture, logistic, poisson]
MODELS += [disguised_valley, outside_a_ball]


def polished(f, x, constraints, random):
    """The least value that local searches reach, from x and from around it."""
    ends = []
    for spread in (0, 1e-5, 1e-3):
        near = lambda shape, spread: x + spread * (np.abs(x) + 1e-3) * random.normal(size=shape)
        if constraints:
            rows = [{"type": kind, "fun": c} for kind, c in constraints.items()]
            found = optimize.minimize(f, near(x.size, spread), constraints=rows, tol=1e-13)
            ends.append(found.fun if found.success else np.inf)
        else:
            simplex = near((x.size + 1, x.size), spread + 1e-7)
            options = {"initial_simplex": simplex, "xatol": 0, "fatol": 0, "maxfev": 600}
            ends.append(optimize.minimize(f, x, method="Nelder-Mead", options=options).fun)
    return np.nanmin(ends)


def outcome(model, dtype, seed):
    """The result, and what a polish gains on it as a multiple of what would be material."""
    random = np.random.default_rng(seed)
    result, f, start, constraints = model(random, dtype)
    x = np.asarray(result.x, float)
    with np.errstate(all="ignore"):
        fall = np.nan_to_num(
            min(f(start.astype(float)) - f(x), 1 / MATERIAL[dtype] * abs(f(x)) + 1)
        )
        material = MATERIAL[dtype] * (abs(f(x)) + MATERIAL[dtype] * abs(fall))
        return result, (f(x) - polished(f, x, constraints, random)) / material


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("model", MODELS)
def test_a_success_cannot_be_polished(model, dtype):
    successes = 0
    for seed in range(DRAWS):
        with arcjax.driver("host"):
            result, gain = outcome(model, dtype, seed)
        assert not result.success or gain <= 1, (seed, result)
        successes += bool(result.success)
    assert successes >= DRAWS // 4
