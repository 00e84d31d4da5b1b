"""Fitting and training tasks, each solved by every solver to one accuracy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits

import arcjax
from benchmarks import control, peers
from benchmarks.functions import rosenbrock
from benchmarks.timing import race


def digits_loss(rows):
    images, labels = (part[rows] for part in load_digits(return_X_y=True))
    images = np.pad(images / 16, ((0, 0), (0, 1)), constant_values=1)

    def loss(w, penalty):
        logits = images @ w.reshape(-1, 10)
        return (
            optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
            + penalty * w @ w / 2
        )

    return loss


def race_to_gradient(task, fun, start, tol):
    solvers = {
        "arcjax": jax.jit(lambda x: arcjax.minimize(fun, x, tol=tol).x),
        "Optax L-BFGS": peers.lbfgs(fun, tol),
        "SciPy trust-ncg": peers.trust_region(fun, tol, dense=False),
    }
    race(task, solvers, start, lambda x: jnp.linalg.norm(jax.grad(fun)(x)) <= 1.01 * tol)


def softmax():
    loss = digits_loss(slice(None))
    race_to_gradient("softmax", lambda w: loss(w, 1e-5), np.zeros(650), 1e-7)


def million():
    def valleys(x):
        return rosenbrock(*x.reshape(2, -1))

    start = np.repeat([-1.2, 1.0], 500_000) + np.random.default_rng(1).uniform(-0.01, 0.01, 10**6)
    race_to_gradient("million", valleys, start, 1e-4)


def network_residuals():
    inputs = np.random.default_rng(1).uniform(-1, 1, (512, 2))
    outputs = np.sin(3 * inputs[:, 0]) * np.cos(2 * inputs[:, 1])
    model = eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(1))
    start, rebuild = ravel_pytree(eqx.filter(model, eqx.is_array))
    return lambda w: jax.vmap(eqx.combine(rebuild(w), model))(inputs) - outputs, start


def network():
    residuals, start = network_residuals()
    error = lambda w: jnp.mean(residuals(w) ** 2)
    lbfgs = peers.optax_until(optax.lbfgs(), error, lambda value, _: value <= 1e-6)
    solvers = {
        "arcjax": jax.jit(lambda w: arcjax.least_squares(residuals, w, residual_tol=512e-6**0.5).x),
        "Optax L-BFGS": lambda w: lbfgs(w)[0],
    }
    race("network", solvers, start, lambda w: error(w) <= 1.01e-6)


def adapter():
    residuals, start = network_residuals()
    error = lambda w: jnp.mean(residuals(w) ** 2)
    optimizers = {
        "arcjax.optax": arcjax.optax.arc(),
        "Optax L-BFGS": optax.lbfgs(),
        "Optax Adam": optax.adam(3e-3),
    }
    solvers = {
        name: peers.optax_until(o, error, lambda value, _: value <= 1e-5, 50_000)
        for name, o in optimizers.items()
    }
    counts = []
    race(
        "adapter",
        solvers,
        start,
        lambda output: counts.append(int(output[1])) or error(output[0]) <= 1.01e-5,
    )
    return f"adapter: updates taken, in the order above: {counts}"


def batch():
    def peak(t, height, center, width, floor):
        return floor + height * jnp.exp(-(((t - center) / width) ** 2) / 2)

    random, times, start = (
        np.random.default_rng(1),
        np.linspace(-4, 4, 64),
        jnp.array([2, 0, 1, 0.5]),
    )
    truth = random.uniform([1, -1, 0.5, 0], [3, 1, 1.5, 1], (10_000, 4))
    curves = peak(times, *truth.T[..., None]) + 0.05 * random.normal(size=(10_000, 64))
    slope = jax.vmap(jax.grad(lambda p, y: jnp.sum((peak(times, *p) - y) ** 2)))
    fitters = {
        "arcjax": lambda y: arcjax.curve_fit(peak, times, y, start).params,
        "Optimistix LM": lambda y: peers.levenberg_marquardt(
            lambda p: peak(times, *p) - y, start, 1e-6
        ),
    }
    solvers = {name: jax.jit(jax.vmap(fit)) for name, fit in fitters.items()}
    race(
        "batch", solvers, curves, lambda p: np.mean(np.abs(slope(p, curves)).max(1) < 1e-4) > 0.999
    )


def multistart():
    def valley(x):
        return rosenbrock(x[:-1], x[1:])

    bfgs, slope = peers.bfgs(valley), jax.vmap(jax.grad(valley))
    solvers = {
        "arcjax": jax.jit(jax.vmap(lambda x: arcjax.minimize(valley, x, tol=1e-6).x)),
        "Optimistix BFGS, vmap": jax.jit(jax.vmap(bfgs)),
        "Optimistix BFGS, lax.map": jax.jit(lambda starts: jax.lax.map(bfgs, starts)),
    }
    starts = np.random.default_rng(1).uniform(-2, 2, (2000, 8))
    race("multistart", solvers, starts, lambda x: np.mean(np.abs(slope(x)).max(1) < 1e-5) > 0.99)


def constrained_batch():
    """Hock and Schittkowski's problem 71, for 1,000 values of its sphere's radius."""
    fun = lambda x, _: x[0] * x[3] * jnp.sum(x[:3]) + x[2]
    rules = {
        "eq": lambda x, square: x @ x - square,
        "ineq": lambda x, _: jnp.prod(x) - 25,
        "bounds": (1, 5),
    }
    start, squares, slsqp = (
        np.array([1.0, 5, 5, 1]),
        np.linspace(35, 45, 1000),
        peers.slsqp(fun, **rules),
    )
    solvers = {
        "arcjax": jax.jit(
            jax.vmap(lambda square: arcjax.minimize(fun, start, (square,), tol=1e-8, **rules).x)
        ),
        "SciPy SLSQP": lambda values: np.array([slsqp(start, square) for square in values]),
    }
    best = np.array([fun(slsqp(start, square), None) for square in squares[::100]])
    race(
        "constrained_batch",
        solvers,
        squares,
        lambda x: np.allclose(jax.vmap(fun)(x[::100], best), best, 1e-6),
    )


def hypergradient():
    train, validate, start = (
        digits_loss(slice(0, None, 2)),
        digits_loss(slice(1, None, 2)),
        jnp.zeros(650),
    )

    def ours(penalty):
        return validate(arcjax.minimize(train, start, (penalty,), tol=1e-8).x, 0)

    def theirs(penalty):
        solver = optimistix.LBFGS(1e-7, 1e-7)
        return validate(
            optimistix.minimise(train, solver, start, penalty, max_steps=5000, throw=False).value, 0
        )

    alone = jax.jit(ours)
    difference = (alone(1.01e-4) - alone(0.99e-4)) / 2e-6
    solvers = {
        "arcjax": jax.jit(jax.grad(ours)),
        "arcjax, solve alone": alone,
        "Optimistix L-BFGS": jax.jit(jax.grad(theirs)),
    }
    race(
        "hypergradient",
        solvers,
        1e-4,
        lambda value: np.isclose(value, [difference, alone(1e-4)], 1e-2).any(),
    )


WORKLOADS = (
    softmax,
    million,
    network,
    adapter,
    batch,
    multistart,
    constrained_batch,
    control.trajectory,
    control.batched_mpc,
    hypergradient,
)
