"""Models in float32 on raw features, each fitted to a loss that its user would accept."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_digits
from sklearn.linear_model import PoissonRegressor

import arcjax
from benchmarks import peers
from benchmarks.timing import race


def flat(model, dtype=np.float32):
    """Its weights as one vector, and the model as a function of those."""
    arrays, rest = eqx.partition(model, eqx.is_array)
    start, rebuild = ravel_pytree(jax.tree.map(lambda array: array.astype(dtype), arrays))
    return start, lambda w: eqx.combine(rebuild(w.astype(dtype)), rest)


def race_to_loss(task, loss, start, target, rate):
    def until(optimizer):
        solve = peers.optax_until(optimizer, loss, lambda value, _: value <= target, 5000)
        return lambda w: solve(w)[0]

    solvers = {
        "arcjax": jax.jit(lambda w: arcjax.minimize(loss, w, target=target).x),
        "Optax L-BFGS": until(optax.lbfgs()),
        "Optax Adam": until(optax.adam(optax.cosine_decay_schedule(rate, 5000))),
    }
    race(task, solvers, start, lambda w: loss(w) <= 1.001 * target)


def regression():
    random, size = np.random.default_rng(1), 80
    mixed = random.normal(size=(200_000, size))
    mixed += mixed @ random.normal(size=(size, size)) / 4
    counts = np.float32(random.poisson(np.exp(mixed @ random.normal(size=size) / 40)))
    rows = np.float32(mixed * np.geomspace(0.1, 100, size))
    data, wide = jax.device_put((rows, counts)), (np.float64(rows), np.float64(counts))

    def loss(w, rows, counts):
        return jnp.mean(jnp.exp(rows @ w) - counts * (rows @ w)) + 1e-5 * w @ w / 2

    def theirs(tol):
        fit = PoissonRegressor(alpha=1e-5, fit_intercept=False, solver="newton-cholesky", tol=tol)
        return fit.fit(*wide).coef_

    ours = jax.jit(lambda w, data: arcjax.minimize(loss, w, data).x)
    solvers = {
        "arcjax": lambda w: ours(w, data),
        "scikit-learn Newton": lambda _: theirs(1e-4),
    }
    least, start = loss(theirs(1e-10), *wide), np.zeros(size, np.float32)
    race("regression", solvers, start, lambda w: loss(np.float64(w), *wide) <= least + 1e-6)


def digits():
    images, labels = load_digits(return_X_y=True)
    return np.float32(images / 16), labels


def race_on_digits(task, model, images, labels):
    start, rebuild = flat(model)

    def loss(w):
        logits = jax.vmap(rebuild(w))(images)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    race_to_loss(task, loss, start, 1e-3, 3e-2)


def classifier():
    model = eqx.nn.MLP(64, 10, 64, 2, jax.nn.gelu, key=jax.random.key(1))
    race_on_digits("classifier", model, *digits())


def convolution():
    keys, gelu = jax.random.split(jax.random.key(1), 2), eqx.nn.Lambda(jax.nn.gelu)
    first, last = eqx.nn.Conv2d(1, 8, 3, key=keys[0]), eqx.nn.Linear(288, 10, key=keys[1])
    images, labels = digits()
    model = eqx.nn.Sequential([first, gelu, eqx.nn.Lambda(jnp.ravel), last])
    race_on_digits("convolution", model, images.reshape(-1, 1, 8, 8), labels)


def autoencoder():
    images, keys = digits()[0], jax.random.split(jax.random.key(1), 2)
    halves = [
        eqx.nn.MLP(*ends, 32, 1, jnp.tanh, key=key)
        for ends, key in zip([(64, 8), (8, 64)], keys, strict=True)
    ]
    start, rebuild = flat(halves)

    def loss(w):
        encode, decode = rebuild(w)
        return jnp.mean((jax.vmap(lambda image: decode(encode(image)))(images) - images) ** 2)

    race_to_loss("autoencoder", loss, start, 0.014, 1e-2)


def pinn():
    """u″ + u³ = f on [−1, 1], where u = sin(2πx), from 500 points."""
    points = np.linspace(-1, 1, 500, dtype=np.float32)
    start, rebuild = flat(eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=jax.random.key(1)))
    operator = lambda u: jax.vmap(lambda x: jax.grad(jax.grad(u))(x) + u(x) ** 3)(points)
    source = operator(lambda x: jnp.sin(2 * jnp.pi * x))

    def loss(w):
        return jnp.mean((operator(lambda x: (1 - x**2) * rebuild(w)(x)) - source) ** 2)

    race_to_loss("pinn", loss, start, 1e-3, 1e-2)


WORKLOADS = regression, classifier, convolution, autoencoder, pinn
