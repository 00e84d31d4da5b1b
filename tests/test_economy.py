"""Costly functions: secant steps, kept Hessians, samples of the rows, and the early stops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, rosenbrock, solved

import arcjax
from arcjax import Status
from arcjax._src.linalg.secants import Secants
from arcjax._src.methods.arp.secant_matrices import Diagonal, Full, Pair
from arcjax._src.tracing.costs import cost_of
from arcjax._src.tracing.rows.sampling import count_rows, sampled

ZEROS = np.zeros(7)


def regression(rows, size, seed=0):
    """Correlated features whose scales span three decades."""
    random = np.random.default_rng(seed)
    mixed = random.normal(size=(rows, size)) @ (
        np.eye(size) + random.normal(size=(size, size)) / 30
    )
    chances = 1 / (1 + np.exp(-mixed @ random.normal(size=size) / size**0.5))
    return mixed * np.geomspace(0.1, 100, size), 1.0 * (random.random(rows) < chances)


def logistic(w, rows, labels):
    return jnp.sum(jnp.logaddexp(0, rows @ w) - labels * (rows @ w))


def by_newton(rows, labels, ridge=0.0):
    w = np.zeros(rows.shape[1])
    for _ in range(12):
        p = 1 / (1 + np.exp(-rows @ w))
        hessian = (rows.T * p * (1 - p)) @ rows + ridge * np.eye(len(w))
        w -= np.linalg.solve(hessian, rows.T @ (p - labels) + ridge * w)
    return w


def network(noise=0.0, dtype=float):
    random = np.random.default_rng(0)
    inputs = random.uniform(-1, 1, (400, 2))
    outputs = np.sin(3 * inputs[:, 0]) * np.cos(2 * inputs[:, 1]) + noise * random.normal(size=400)
    inputs, outputs = inputs.astype(dtype), outputs.astype(dtype)

    def residuals(w):
        hidden = jnp.tanh(inputs @ w[:24].reshape(2, 12) + w[None, 24:36])
        return jnp.tanh(hidden @ w[36:180].reshape(12, 12)) @ w[180:] - outputs

    return residuals, random.normal(size=192) / 2


@pytest.mark.usefixtures("standard_promotion")
def test_the_compact_form_is_the_bfgs_update_of_the_last_pairs():
    random = np.random.default_rng(0)
    root, weights = random.normal(size=(7, 7)), random.uniform(1, 2, 7)
    gradient, pairs = random.normal(size=7), []
    secants = Secants.none(jnp.zeros(7), 3).at(gradient, 0 * gradient, 0 * gradient, jnp.zeros(()))
    for k in range(9):
        s = random.normal(size=7)
        y, refused = root @ root.T @ s, k in (2, 6)
        gradient = gradient + y
        secants = secants.at(gradient, s, y, jnp.array(0.0 if refused else s @ y))
        pairs, inverse = pairs if refused else [*pairs, (s, y)][-3:], np.diag(weights)
        for s, y in pairs:
            left = np.eye(7) - np.outer(s, y) / (s @ y)
            inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        close(secants.solve(gradient, lambda v: weights * v), inverse @ gradient)


@pytest.mark.usefixtures("standard_promotion")
def test_the_full_matrix_is_self_scaled_bfgs():
    random = np.random.default_rng(0)
    root, gradient, diagonal = (
        random.normal(size=(7, 7)),
        random.normal(size=7),
        Diagonal.none(ZEROS),
    )
    after = lambda matrix, s, y, modelled: matrix.after(
        Pair(s, y, jnp.array(s @ y), (y @ y, y @ y), jnp.array(modelled)), gradient, diagonal, 0.1
    )
    matrix, inverse, growths = after(Full.none(ZEROS), ZEROS, ZEROS, 0.0), 0.1 * np.eye(7), []
    for _ in range(9):
        close(matrix.solve(gradient, diagonal), inverse @ gradient)
        s = -0.3 * inverse @ gradient
        y, modelled = root @ root.T @ s, s @ np.linalg.solve(inverse, s)
        growths.append(np.clip(modelled / (s @ y), 1, 5) if growths else s @ y / (y @ inverse @ y))
        left, gradient = np.eye(7) - np.outer(s, y) / (s @ y), gradient + y
        inverse = growths[-1] * left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        matrix = after(matrix, s, y, modelled)
    assert max(growths[1:]) > 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_network_takes_fewer_evaluations_than_scipys_bfgs(dtype):
    residuals, start = network(dtype=dtype)
    loss = lambda w: jnp.mean(residuals(w) ** 2)
    result = arcjax.minimize(loss, start.astype(dtype), target=1e-5)
    assert result.status == Status.TARGET_REACHED and loss(result.x) <= 1.001e-5
    allowed = int(result.stats.f_evals + result.stats.hessian_products)
    both = jax.jit(jax.value_and_grad(loss))
    theirs = scipy.optimize.minimize(
        lambda w: both(w.astype(dtype)), start, jac=True, tol=0, options={"maxiter": allowed}
    )
    assert theirs.fun > 1e-5


def test_a_matrix_product_costs_its_data_and_its_multiplications():
    rows = np.ones((3200, 50))
    cost = cost_of(jax.make_jaxpr(lambda w: jnp.sum(rows @ w))(np.ones(50)))
    assert (cost.data, cost.own, cost.width, cost.rows) == (160_000, 13_201, 3200, 3200)


def _convolved(w, rows, labels):
    images = rows.reshape(-1, 1, 2, 3)
    maps = jax.nn.gelu(jax.lax.conv(images, w[:4].reshape(2, 1, 1, 2), (1, 1), "VALID"))
    return jnp.sum((maps.reshape(len(rows), -1).max(1) * w[4] - labels) ** 2)


def _embedded(w, rows, labels):
    chosen = jnp.argsort(rows, axis=1)
    return jnp.sum((w[chosen[:, 0]] * w[chosen[:, 1]] - labels) ** 2)


def _softmax(w, rows, labels):
    chances = jax.nn.log_softmax(rows[:, :3] @ w.reshape(3, 2))
    return -jnp.take_along_axis(chances, labels.astype(int)[:, None], 1).sum()


def _recurrent(w, rows, labels):
    step = lambda state, column: (jnp.tanh(w[0] * state + w[1] * column), None)
    return jnp.sum((jax.lax.scan(step, 0 * labels, rows.T)[0] - labels) ** 2)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("loss", [logistic, _convolved, _embedded, _softmax, _recurrent])
@pytest.mark.parametrize("chunk", [None, 55])
def test_a_sampled_product_is_that_of_the_samples_own_loss(loss, chunk):
    rows, labels = regression(220, 6)
    rows, (w, v) = rows / rows.std(0), np.random.default_rng(1).normal(size=(2, 6))
    total = loss if chunk is None else arcjax.sum_over_chunks(loss, chunk)

    def product(loss, *data):
        return lambda w, v: jax.jvp(lambda w: jax.grad(loss)(w, *data), [w], [v])[1]

    assert count_rows(jax.make_jaxpr(lambda w: total(w, rows, labels))(w))[0] == 220
    estimate = jax.jit(sampled(product(total, rows, labels), (w, v), 11))
    close(estimate(w, v), 11 * jax.jit(product(loss, rows[::11], labels[::11]))(w, v))


@pytest.mark.parametrize(
    "function",
    [rosenbrock, lambda x: jnp.sum(jnp.cumsum(np.ones((90, 50)) @ x) ** 2), lambda x: x @ x],
)
def test_variables_and_rows_that_mix_are_no_rows(function):
    assert count_rows(jax.make_jaxpr(function)(np.ones(50))) == (0, 0)


def test_a_cheap_hessian_is_kept_over_steps():
    data = regression(3000, 80)
    result = arcjax.minimize(logistic, np.zeros(80), data)
    solved(result, by_newton(*data))
    assert 0 < result.stats.hessian_products <= 80 * result.stats.steps // 3
    assert result.stats.hessian_products % 80 == 0


@pytest.mark.parametrize("seed", range(8))
def test_a_float32_fit_ends_once_its_steps_gain_nothing(seed):
    """In chunks, since one long product has ten times the noise in JAX 0.10 that it has in 0.12."""
    random = np.random.default_rng(seed)
    mixed = random.normal(size=(20_000, 60)) @ (np.eye(60) + random.normal(size=(60, 60)) / 4)
    chances = 1 / (1 + np.exp(-mixed @ random.normal(size=60) / 20))
    data = np.float32(mixed), np.float32(random.random(20_000) < chances)
    result = arcjax.minimize(arcjax.sum_over_chunks(logistic, 1000), np.zeros(60, np.float32), data)
    wide = [np.float64(part) for part in data]
    assert result.success and result.stats.hessian_products <= 4 * 60
    close(logistic(np.float64(result.x), *wide), logistic(by_newton(*wide), *wide), 1e-9)


@pytest.mark.parametrize("chunk", [None, 7000])
def test_a_feature_that_the_sample_misses_is_still_fitted(chunk):
    rows, labels = regression(60_000, 20)
    rows[:, -1] *= np.isin(np.arange(60_000), np.arange(1, 29))
    loss = logistic if chunk is None else arcjax.sum_over_chunks(logistic, chunk)
    result = arcjax.minimize(loss, np.zeros(20), (rows, labels), history=True)
    solved(result, by_newton(rows, labels))
    assert np.all(np.diff(result.history.fun) <= 1e-9) and result.stats.steps < 60


def test_a_wide_regression_takes_few_products_unless_steps_are_short():
    data = regression(300, 2100)
    loss, best = lambda w, *data: logistic(w, *data) + 50 * w @ w, by_newton(*data, 100)
    solve = lambda **more: arcjax.minimize(loss, np.zeros(2100), data, tol=1e-6, **more)
    ample, short = solve(), solve(max_steps=30)
    solved(ample, best, 1e-7), solved(short, best, 1e-7)
    assert ample.stats.hessian_products < ample.stats.steps
    assert ample.stats.hessian_products + ample.stats.steps < short.stats.hessian_products
    solved(solve(resume=solve(max_steps=3)), best, 1e-7)


def test_lanes_of_costly_solves_and_their_derivatives():
    data = regression(2000, 30)
    fit = lambda ridge: arcjax.minimize(
        lambda w: logistic(w, *data) + ridge * w @ w / 2, [0.0] * 30
    )
    ends, slopes = jax.vmap(lambda r: jax.jvp(lambda r: fit(r).x, [r], [1.0]))(np.array([1.0, 1e4]))
    for end, slope, ridge in zip(ends, slopes, [1.0, 1e4], strict=True):
        close(end, by_newton(*data, ridge))
        close(slope, (by_newton(*data, ridge + 1e-3) - by_newton(*data, ridge - 1e-3)) / 2e-3, 1e-7)


def test_secant_steps_do_not_end_at_a_saddle():
    rows = np.random.default_rng(0).normal(size=(200, 2100))

    def f(x):
        return jnp.sum(jnp.cosh(rows @ x[1:] / 50)) + jnp.sum(x[1:] ** 2) + jnp.cos(x[0])

    result = arcjax.minimize(f, np.append(0, np.ones(2100)))
    assert result.success
    close(result.fun, 200 - 1)


def test_a_costly_function_that_falls_without_limit():
    rows = np.random.default_rng(0).normal(size=(400, 600))
    result = arcjax.minimize(lambda x: jnp.sum((rows @ x[1:]) ** 2) - x[0] ** 2, np.ones(601))
    assert result.status == Status.UNBOUNDED


@pytest.mark.parametrize("unit", [1.0, 1e-90])
def test_a_target_ends_the_solve_at_the_first_point_below_it(unit):
    residuals, start = network()
    target = 0.01 * unit**2
    result = arcjax.least_squares(lambda w: unit * residuals(w), start, target=target, history=True)
    assert result.status == Status.TARGET_REACHED and not result.success
    assert result.fun <= target < result.history.fun[-2]
    assert "not known to be a minimizer" in result.message


def test_slow_progress_is_a_window_with_too_little_gain():
    def solve(**stops):
        return arcjax.minimize(rosenbrock, np.full(30, -1.0), history=True, **stops)

    result, whole = solve(min_decrease=8.0, patience=5), solve(min_decrease=0.0, patience=5)
    gains = -np.diff(whole.history.fun[::5])
    assert whole.success and result.status == Status.SLOW_PROGRESS and not result.success
    assert int(result.stats.steps) == 5 * (1 + np.argmax(gains < 8)) > 5


def test_a_network_with_no_tolerance_ends_by_itself_and_can_go_on():
    residuals, start = network(noise=0.1)
    loss = lambda w: jnp.mean(residuals(w) ** 2)
    result = arcjax.minimize(loss, start)
    assert result.status == Status.SLOW_PROGRESS and result.fun < 0.1**2
    assert "`target`" in result.message and "`min_decrease`" in result.message
    assert arcjax.minimize(loss, start, resume=result, max_steps=20).fun < result.fun


def test_a_loss_that_rounds_to_zero_does_not_use_all_steps():
    random = np.random.default_rng(0)
    rows = random.normal(size=(500, 200)).astype(np.float32)
    rows *= np.sign(rows[:, :1])
    rows[:, 0] += 1
    loss = lambda w: jnp.mean(jnp.log(1 + jnp.exp(-rows @ w)))
    result = arcjax.minimize(loss, np.zeros(200, np.float32))
    assert result.fun < 1e-6 and result.status != Status.MAX_STEPS


@pytest.mark.parametrize(
    "keywords, name",
    [
        ({"target": np.nan}, "target"),
        ({"min_decrease": -1}, "min_decrease"),
        ({"patience": 5}, "min_decrease"),
        ({"min_decrease": 1, "patience": 0}, "patience"),
        ({"target": 1, "eq": lambda x: x[0]}, "`stop`"),
    ],
)
def test_a_bad_stop_is_refused(keywords, name):
    with pytest.raises(ValueError, match=name):
        arcjax.minimize(rosenbrock, [0.0, 0.0], **keywords)
