"""The time to a first answer: a bare call, beside a peer that gets the same JAX functions.

Each solver runs in a new process, once its imports are done.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import arcjax
from benchmarks import peers
from benchmarks.functions import rosenbrock
from benchmarks.timing import header, row

# Growth curves, each with its true parameters
CURVES = [
    (lambda t, top, half: top * t / (half + t), [3, 2]),
    (lambda t, top, rate, middle: top / (1 + jnp.exp(rate * (middle - t))), [3, 1.5, 4]),
    (lambda t, top, rate, middle: top * jnp.exp(-jnp.exp(rate * (middle - t))), [3, 1, 3]),
    (
        lambda t, top, scale, shape, base: top - base * jnp.exp(-((t / scale) ** shape)),
        [3, 4, 2, 2],
    ),
]


def curve_fits(cases):
    """`cases` holds a model, its true parameters and a number of rows for each fit."""
    random = np.random.default_rng(0)
    fits = []
    for model, truth, rows in cases:
        times = np.linspace(0.1, 10, rows)
        values = np.asarray(model(times, *truth)) + random.normal(0, 0.03, rows)
        fits.append((model, times, values, 1.1 * np.array(truth)))
    # Making the data has traced and compiled operations that the solvers must not inherit.
    jax.clear_caches()
    slopes = {m: jax.jit(jax.jacfwd(lambda p, t, m=m: m(t, *p))) for m, _, _ in cases}
    jitted = {model: jax.jit(model) for model in slopes}

    def by_scipy(model, times, values, start):
        jacobian = lambda t, *p: np.asarray(slopes[model](np.array(p), t))
        return scipy.optimize.curve_fit(jitted[model], times, values, start, jac=jacobian)

    each = lambda fit: lambda: np.concatenate([np.asarray(fit(*given)[0]) for given in fits])
    return each(arcjax.curve_fit), "SciPy", each(by_scipy)


def models():
    return curve_fits([(model, truth, 100) for model, truth in CURVES])


def lengths():
    return curve_fits([(*CURVES[1], rows) for rows in range(40, 140, 10)])


def valley():
    loss = lambda x: rosenbrock(x[:-1], x[1:])
    start = np.zeros(10)

    def by_scipy():
        options = {"jac": True, "hess": jax.jit(jax.hessian(loss)), "method": "trust-exact"}
        return scipy.optimize.minimize(jax.jit(jax.value_and_grad(loss)), start, **options).x

    return lambda: arcjax.minimize(loss, start).x, "SciPy trust-exact", by_scipy


def constrained():
    loss = lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
    rows = {"eq": lambda x: (x @ x - 40)[None], "ineq": lambda x: (jnp.prod(x) - 25)[None]}
    start = np.array([1.0, 5, 5, 1])
    bounds = np.ones(4), np.full(4, 5.0)
    ours = lambda: arcjax.minimize(loss, start, bounds=bounds, **rows).x
    return ours, "SciPy SLSQP", lambda: peers.slsqp(loss, bounds, **rows)(start)


def network():
    random = np.random.default_rng(0)
    inputs = np.float32(random.uniform(-1, 1, (1000, 20)))
    targets = np.sin(inputs[:, :3].sum(1))
    start = np.float32(random.normal(size=(21, 40)) / 5)
    loss = lambda w: jnp.mean((jnp.tanh(inputs @ w[1:]) @ w[0] - targets) ** 2)
    reached = lambda w: np.array(
        [np.mean((np.tanh(inputs @ w[1:]) @ w[0] - targets) ** 2) < 1.1e-3]
    )
    ours = lambda: reached(np.asarray(arcjax.minimize(loss, start, target=1e-3).x))
    descend = peers.optax_until(optax.lbfgs(), loss, lambda f, _: f <= 1e-3, 5000)
    return ours, "Optax L-BFGS", lambda: reached(np.asarray(descend(start)[0]))


def first_answer(task, place):
    jax.config.update("jax_enable_x64", True)
    solvers = task()
    jax.jit(jnp.negative)(1.0).block_until_ready()  # The compiler's own start is no solver's.
    began = time.perf_counter()
    answer = np.asarray(solvers[place]())
    return time.perf_counter() - began, answer, solvers[1]


def run():
    header("first answer", "peer", "arcjax, s", "the peer's over it", "same answer")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for task in (models, lengths, valley, constrained, network):
            ours, answer, peer = pool.submit(first_answer, task, 0).result()
            theirs, expected, _ = pool.submit(first_answer, task, 2).result()
            same = np.allclose(answer, expected, 1e-3) and answer.all()
            row(task.__name__, peer, ours, theirs / ours, "yes" if same else "NO")
