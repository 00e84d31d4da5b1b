"""Profile intervals beside lmfit's, and how often each kind of interval covers the truth."""

import jax
import jax.numpy as jnp
import numpy as np

import arcjax
from benchmarks.timing import header, row, timed

TIMES, TRUTH, NOISE = np.linspace(0, 10, 100), np.array([3, 2, 4, 0.5]), 0.1
NAMES = ["height", "width", "center", "offset"]


def peak(xp):
    def model(t, height, width, center, offset):
        return height * xp.exp(-(((t - center) / width) ** 2) / 2) + offset

    return model


def simulated(count):
    return peak(np)(TIMES, *TRUTH) + np.random.default_rng(0).normal(0, NOISE, (count, TIMES.size))


def profiles():
    import lmfit

    y = simulated(1)[0]
    fit = arcjax.curve_fit(peak(jnp), TIMES, y, TRUTH)
    start = dict(zip(NAMES, TRUTH, strict=True))
    # `conf_interval` leaves its fit changed, so each call gets a new one.
    theirs = [lmfit.Model(peak(np)).fit(y, t=TIMES, **start) for _ in range(8)]

    def by_lmfit(_):
        ends = theirs.pop().conf_interval(sigmas=[0.95])
        return [[ends[name][end][1] for name in NAMES] for end in (0, 2)]

    interval = lambda fit: fit.interval(0.95, profile=True)
    expected, first, peer = timed(by_lmfit, fit, budget=3)
    header("95% profile intervals", "first call, s", "warm, ms", "lmfit's over it", "difference")
    row("lmfit", first, 1e3 * peer, 1, "")
    for name, function in (("a bare call", interval), ("under `jit`", jax.jit(interval))):
        ends, first, warm = timed(function, fit)
        difference = np.max(
            np.abs(np.array(ends) - expected) / np.abs(expected - np.array(fit.params))
        )
        row(name, first, 1e3 * warm, peer / warm, float(difference))


def coverage():
    fits = jax.vmap(lambda y: arcjax.curve_fit(peak(jnp), TIMES, y, [2, 2, 5, 0]))(simulated(2000))
    assert fits.success.all()
    header("2,000 fits: 95% intervals that cover, %", *NAMES)
    for name, profile in (("by the covariance", False), ("by the profile", True)):
        lower, upper = map(np.asarray, fits.interval(profile=profile))
        row(name, *100 * np.mean((lower <= TRUTH) & (upper >= TRUTH), axis=0))


def run():
    profiles()
    coverage()
