"""What a bare call costs when its function is new, and what a process keeps of its programs."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import arcjax
from benchmarks.timing import header, row

TIMES = np.linspace(0, 3, 50)


def decay(p):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2]


def positive_decay(p):
    return decay([p[0], jax.nn.softplus(p[1]), p[2]])


def network(w):
    return jax.nn.relu(TIMES[:, None] * w[:4] + w[4:8]) @ w[8:]


def residuals(model):
    return lambda y: lambda p: model(p) - y


def squares(model):
    return lambda y: lambda p: jnp.sum((model(p) - y) ** 2)


def milliseconds(function, *arguments):
    began = time.perf_counter()
    jax.block_until_ready(function(*arguments))
    return 1e3 * (time.perf_counter() - began)


def new_closures(title, closure, entry, start, **keywords):
    sets = 2 * np.exp(-1.3 * TIMES) + 0.5 + np.random.default_rng(0).normal(0, 0.01, (100, 50))
    bare = lambda y: entry(closure(y), start, **keywords)
    events = []
    listener = lambda event, seconds, **_: events.append(event)
    jax.monitoring.register_event_duration_secs_listener(listener)
    for y in sets:
        bare(y)
    jax.monitoring.unregister_event_duration_listener(listener)

    calls = bare, jax.jit(bare), lambda y: jax.make_jaxpr(closure(y))(start)
    times = np.array([[milliseconds(call, y) for call in calls] for y in sets])
    compilations = sum("backend_compile" in event for event in events)
    row(title, compilations, np.median(times[:, 2]), np.median(times @ [1, -1, -1]))


@arcjax.driver("compiled")
def closures():
    header("100 new closures", "compilations", "one trace, ms", "the rest of a bare call, ms")
    start, weights = np.array([1.0, 1, 0]), np.r_[np.ones(4), -np.linspace(0, 2, 4), [0.1] * 4]
    new_closures("`minimize`", squares(decay), arcjax.minimize, start)
    new_closures("with bounds", squares(decay), arcjax.minimize, start, bounds=(-1, 5))
    new_closures("with `softplus`", squares(positive_decay), arcjax.minimize, start)
    new_closures("a ReLU network", squares(network), arcjax.minimize, weights, max_steps=20)
    new_closures("`least_squares`", residuals(decay), arcjax.least_squares, start)


def solve_of_shape(size, terms):
    center, weights = np.linspace(0, 1, size), np.ones(terms) / terms
    fun = lambda x: jnp.sum(jnp.cosh((x - center)[:, None] * weights))
    assert arcjax.minimize(fun, np.zeros(size)).success


@arcjax.driver("compiled")
def programs():
    """On Linux. The sizes repeat, so that a late program is no larger than an early one."""
    header("different solves", "resident MB", "memory maps")
    for terms in range(1, 21):
        for size in range(2, 27):
            solve_of_shape(size, terms)
        if terms % 4 == 0:
            kilobytes = Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]
            row(25 * terms, int(kilobytes) // 1024, Path("/proc/self/maps").read_text().count("\n"))
