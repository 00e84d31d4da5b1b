"""Tasks that fill a GPU. With `full` false they are small enough to try on a CPU."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix

import arcjax
from benchmarks import control, peers
from benchmarks.functions import rosenbrock
from benchmarks.learning import flat
from benchmarks.timing import timed


class Race(NamedTuple):
    """Each solver takes the `arguments`, and returns its answer and what it counted.

    arcjax comes first, and counts its `Stats`.
    """

    solvers: dict[str, Callable[..., Any]]
    arguments: tuple[Any, ...]
    accurate: Callable[[Any], Any]
    # The least time that the card allows for arcjax's `Stats`, where that stands for a peer.
    limit: Callable[[Any], float] | None = None
    bare: bool = False  # whether the solvers are called with no `jit` around them


def answer(result):
    return result.x, result.stats


def to_loss(optimizer, loss, target, most):
    """An Optax optimizer, as a function of the start and of the data that `loss` takes."""

    def solve(start, *data):
        reached = lambda value, _: value <= target
        return peers.optax_until(optimizer, lambda w: loss(w, *data), reached, most)(start)

    return solve


def fits(full):
    """A Gaussian peak on a floor, in float32."""
    jax.config.update("jax_enable_x64", False)  # Optimistix damps in the default dtype.
    count = 10**6 if full else 2000
    keys = jax.random.split(jax.random.key(0))
    times = np.linspace(-4, 4, 64, dtype=np.float32)
    start = np.float32([2, 0, 1, 0.5])

    def peak(t, height, center, width, floor):
        return floor + height * jnp.exp(-(((t - center) / width) ** 2) / 2)

    lowest, highest = np.float32([[1, -1, 0.5, 0], [3, 1, 1.5, 1]])
    truth = jax.random.uniform(keys[0], (count, 4), np.float32, lowest, highest)
    noise = 0.05 * jax.random.normal(keys[1], (count, 64), np.float32)
    curves = peak(times, *truth.T[..., None]) + noise

    def theirs(y):
        # Its default QR calls a library once for each lane, and the normal equations do not.
        solver = optimistix.LevenbergMarquardt(
            1e-4, 1e-4, linear_solver=lineax.Normal(lineax.Cholesky())
        )
        found = optimistix.least_squares(
            lambda p, _: peak(times, *p) - y, solver, start, throw=False
        )
        return found.value, found.stats["num_steps"]

    def accurate(params):
        slopes = jax.vmap(jax.grad(lambda p, y: jnp.sum((peak(times, *p) - y) ** 2)))
        return jnp.mean(jnp.max(jnp.abs(slopes(params, curves)), axis=1) < 1e-2) > 0.999

    solvers = {
        "arcjax": jax.vmap(lambda y: answer(arcjax.curve_fit(peak, times, y, start).result)),
        "Optimistix LM": jax.vmap(theirs),
    }
    return Race(solvers, (curves,), jax.jit(accurate))


def regression(full):
    """Logistic, in float32, on 100 standardized features that are correlated."""
    count = 10**7 if full else 50_000
    random = np.random.default_rng(0)
    mixing = np.eye(100) + 0.3 * random.normal(size=(100, 100))
    mixing = np.float32(mixing / np.linalg.norm(mixing, axis=0))
    truth = np.float32(random.normal(size=100) / 5)

    @jax.jit
    def draw(keys):
        rows = jax.random.normal(keys[0], (count, 100), np.float32) @ mixing
        noise = jax.random.logistic(keys[1], (count,), np.float32)
        return rows, jnp.float32(rows @ truth + noise > 0)

    def loss(w, rows, labels):
        return jnp.mean(optax.sigmoid_binary_cross_entropy(rows @ w, labels))

    @jax.jit
    def newton_step(w, rows, labels):
        """In float64, for the least loss that all solvers are held to."""
        chance = jax.nn.sigmoid(rows @ w)
        hessian = (rows.T * (chance * (1 - chance))) @ rows
        return w - jnp.linalg.solve(hessian, (chance - labels) @ rows)

    data = draw(jax.random.split(jax.random.key(0)))
    best = np.zeros(100)
    for _ in range(8):
        best = newton_step(best, *data)
    exact = jax.jit(lambda w, *data: loss(jnp.float64(w), *data))
    target = float(exact(best, *data)) + 1e-6
    solvers = {
        "arcjax": lambda w, *data: answer(arcjax.minimize(loss, w, data, target=target)),
        "Optax L-BFGS": to_loss(optax.lbfgs(), loss, target, 2000),
    }
    # The solvers see the loss in float32, which rounds it by about 2e-7.
    accurate = lambda w: exact(w, *data) <= target + 5e-7
    return Race(solvers, (jnp.zeros(100, np.float32), *data), accurate)


def pinn(full):
    """Poisson's equation on a square, in float64, by a 2-100-100-1 network at 4,096 points."""
    width, count, target, most = (100, 4096, 1e-8, 10_000) if full else (16, 200, 1e-5, 3000)
    network = eqx.nn.MLP(2, "scalar", width, 2, jnp.tanh, key=jax.random.key(0))
    start, rebuild = flat(network, np.float64)
    points = jnp.asarray(np.random.default_rng(0).uniform(0, 1, (count, 2)))

    def residuals(w, points):
        u = lambda p: jnp.prod(p * (1 - p)) * rebuild(w)(2 * p - 1)
        source = lambda p: jnp.sin(jnp.pi * p[0]) * jnp.sin(2 * jnp.pi * p[1])
        return jax.vmap(lambda p: jnp.trace(jax.jacfwd(jax.jacfwd(u))(p)) + source(p))(points)

    def ours(w, points):
        enough = (count * target) ** 0.5
        return answer(arcjax.least_squares(residuals, w, (points,), residual_tol=enough))

    loss = lambda w, points: jnp.mean(residuals(w, points) ** 2)
    adam = optax.adam(optax.cosine_decay_schedule(3e-3, most))
    solvers = {
        "arcjax": ours,
        "Optax L-BFGS": to_loss(optax.lbfgs(), loss, target, most),
        "Optax Adam": to_loss(adam, loss, target, most),
    }
    return Race(solvers, (start, points), jax.jit(lambda w: loss(w, points) <= 1.001 * target))


def classifier(full):
    """A 784-1024-256-10 network, in float32, on 32,768 rows that a random network labelled."""
    count, sizes = (2**15, (784, 1024, 256, 10)) if full else (1000, (40, 64, 32, 10))
    keys = iter(jax.random.split(jax.random.key(0), 9))
    normal = lambda *shape: jax.random.normal(next(keys), shape, np.float32)
    # As in images, the features vary mostly along a few directions.
    causes = normal(count, 20)
    rows = jnp.tanh(causes @ normal(20, sizes[0]) / 4) + 0.1 * normal(count, sizes[0])
    labels = jnp.argmax(jnp.tanh(causes @ normal(20, 50) / 4) @ normal(50, 10), axis=1)
    layers = [eqx.nn.Linear(*ends, key=next(keys)) for ends in zip(sizes, sizes[1:], strict=False)]
    start, rebuild = flat(layers)

    def loss(w, rows, labels):
        *hidden, last = rebuild(w)
        for layer in hidden:
            rows = jax.nn.gelu(jax.vmap(layer)(rows))
        return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(last)(rows), labels).mean()

    precise = jax.default_matmul_precision("highest")(loss)
    solvers = {
        "arcjax": lambda w, *data: answer(arcjax.minimize(loss, w, data, target=1e-3)),
        "Optax L-BFGS": to_loss(optax.lbfgs(), loss, 1e-3, 2000),
        "Optax L-BFGS, at full precision": to_loss(optax.lbfgs(), precise, 1e-3, 2000),
    }
    # By default Optax sees the loss through TF32, and may stop a little short.
    return Race(solvers, (start, rows, labels), lambda w: precise(w, rows, labels) <= 1.02e-3)


def mpc(full):
    """A pendulum's control over 100 nodes, in float64, from 4,096 states."""
    states = np.random.default_rng(0).uniform([-2, -0.5], [2, 0.5], (4096 if full else 64, 2))
    plan = control.planner(100)

    def solve(now):
        result = plan(now)
        return jnp.where(result.success, result.fun, jnp.nan), result.stats

    def cost_by_slsqp(now):
        cost, dynamics, start, bounds = control.pendulum(100)
        return cost(peers.slsqp(cost, bounds, eq=dynamics)(start, now), now)

    with jax.default_device("cpu"):
        best = [cost_by_slsqp(now) for now in states[:2]]
    solvers = {"arcjax": jax.vmap(solve), ON_THE_CPU: jax.vmap(solve)}
    accurate = lambda costs: np.isfinite(costs).all() and np.allclose(costs[:2], best, 1e-6)
    return Race(solvers, (states,), accurate)


# The vectors that Newton–CG must read or write, with every pass fused. An evaluation reads x and
# the step, and writes x and the gradient. A product reads x, r and p and writes p and Hp. Its
# update then reads the step, p, r and Hp, and writes the step and r.
EVALUATION_PASSES, PRODUCT_PASSES = 4, 11


def against_the_memory(fun, start):
    """A solve of `fun(x, start)` to a root mean square slope of 1e-4."""
    tol = 1e-4 * start.size**0.5

    def limit(stats):
        copies = 20
        repeat = jax.jit(lambda x: jax.lax.fori_loop(0, copies, lambda _, x: x + 1, x))
        one_pass = timed(repeat, start)[2] / (2 * (copies + 1))
        passes = EVALUATION_PASSES * stats.f_evals + PRODUCT_PASSES * stats.hessian_products
        return float(passes * one_pass)

    solvers = {"arcjax": lambda x: answer(arcjax.minimize(fun, x, (x,), tol=tol))}
    slope = jax.jit(lambda x, start: jnp.linalg.norm(jax.grad(fun)(x, start)))
    return Race(solvers, (start,), lambda x: slope(x, start) <= 1.01 * tol, limit)


def valleys(full):
    """Rosenbrock's valleys in 10⁸ variables, in float32. A step takes about two products."""
    pairs = 5 * 10**7 if full else 50_000
    offsets = jax.random.uniform(jax.random.key(0), (2, pairs), np.float32, -0.01, 0.01)
    start = (np.float32([[-1.2], [1]]) + offsets).ravel()
    return against_the_memory(lambda x, _: rosenbrock(*x.reshape(2, -1)), start)


def denoising(full):
    """An image of 10⁸ pixels under a smoothed total variation, in float32. A step takes many."""
    side = 10**4 if full else 300
    stripes = jnp.float32(jnp.arange(side) // 50 % 2)
    noise = 0.1 * jax.random.normal(jax.random.key(0), (side, side), np.float32)

    def fun(image, seen):
        edges = (jnp.sum(jnp.sqrt(0.01 + jnp.diff(image, axis=a) ** 2)) for a in (0, 1))
        return jnp.sum((image - seen) ** 2) / 2 + sum(edges)

    return against_the_memory(fun, jnp.outer(stripes, stripes) + noise)


def small(full):
    """One bare call on Rosenbrock's function in 6 variables."""
    solve = lambda x: answer(arcjax.minimize(lambda x: rosenbrock(x[:-1], x[1:]), x))
    solvers = {
        "arcjax": lambda x: solve(np.asarray(x)),
        ON_THE_CPU: solve,
        "arcjax, with the start put on the card": solve,
    }
    return Race(solvers, (np.zeros(6),), lambda x: np.allclose(x, 1), bare=True)


ON_THE_CPU = "arcjax on the CPU"
WORKLOADS = {
    task.__name__: task
    for task in (fits, regression, pinn, classifier, mpc, valleys, denoising, small)
}
