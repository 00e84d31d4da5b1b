"""What an accelerator does differently, run on the CPU or read from the lowered program."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, heating, rosenbrock, solved
from jax.experimental import pallas
from tensor_cores import with_tf32

import arcjax
from arcjax._src.api import dispatch
from arcjax._src.api.target import suits_the_cpu
from arcjax._src.backend.config import known_platform
from arcjax._src.drivers import batching, placement, programs, stragglers
from arcjax._src.drivers.placement import Placement
from arcjax._src.methods.arp import economy
from arcjax._src.tracing import matmul_precision


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Solves take a GPU's branches, and run on the CPU."""
    monkeypatch.setattr(programs, "placement_of", lambda arrays: Placement("gpu"))
    monkeypatch.setattr(programs, "_programs", [])
    with known_platform("gpu"):
        yield


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def longest_loop(text):
    """The most trips among the loops whose length is a constant."""
    conditions = re.findall(r"cond \{\s+%\S+ = stablehlo.constant dense<(\d+)>", text)
    return max(map(int, conditions))


def cart(now, nodes):
    """The least squares of a cart's forces, positions and speeds over ten seconds."""
    step = 10 / nodes

    def dynamics(x):
        before = jnp.concatenate([now[None], x[:-1, 1:]])
        return x[:, 1:] - before - step * jnp.stack([before[:, 1], x[:, 0]], axis=1)

    return arcjax.minimize(lambda x: jnp.sum(x**2), jnp.zeros((nodes, 3), now.dtype), eq=dynamics)


def cart_by_riccati(now, nodes):
    step = 10 / nodes
    motion, push = np.array([[1, step], [0, 1]]), np.array([0, step])
    value, gains = np.eye(2), []
    for _ in range(nodes):
        gains.append(push @ value @ motion / (1 + push @ value @ push))
        value = np.eye(2) + motion.T @ value @ (motion - np.outer(push, gains[-1]))
    rows = []
    for gain in reversed(gains):
        force = -gain @ now
        now = motion @ now + push * force
        rows.append([force, *now])
    return np.array(rows)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_a_long_trajectory_takes_no_more_steps_by_cyclic_reduction(dtype, tolerance, request):
    now = np.array([2.0, 0.3])
    by_rows = cart(jnp.asarray(now, dtype), 1000)
    request.getfixturevalue("as_on_a_gpu")
    result = cart(jnp.asarray(now, dtype), 1000)
    solved(result, cart_by_riccati(now, 1000), tolerance)
    assert result.stats.steps <= by_rows.stats.steps + 1


def test_no_loop_runs_along_a_trajectory_on_a_gpu():
    traced = jax.jit(lambda now: cart(now, 500).x).trace(np.ones(2))
    assert longest_loop(traced.lower().as_text()) == 1500
    assert longest_loop(traced.lower(lowering_platforms=("cuda",)).as_text()) < 10


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_mesh_and_its_derivative_by_a_dense_factor():
    solve, expected = heating(30)
    gain, result = jax.jacfwd(lambda level: ((r := solve(level)).x, r), has_aux=True)(1.0)
    solved(result, expected)
    close(gain, expected)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(("side", "on_host"), [(45, False), (70, True)])
def test_a_gpu_calls_the_host_only_for_a_mesh_that_is_too_large(side, on_host):
    text = str(jax.make_jaxpr(heating(side)[0])(1.0))
    assert ("callback" in text) == on_host
    assert ("cholesky" in text) != on_host


def test_lanes_go_in_groups_where_their_factors_would_not_fit(monkeypatch):
    monkeypatch.setattr(batching, "FACTOR_ENTRIES", 4 * 20**2)
    fit = lambda center: arcjax.minimize(lambda x: jnp.sum(jnp.cosh(x - center)), np.zeros(20)).x
    text = for_cuda(jax.vmap(fit), np.ones(11))
    assert "tensor<4x20x20xf64>" in text and "tensor<11x20x20xf64>" not in text


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("least_bytes", [0, 2**28])
def test_the_slowest_lanes_end_as_they_would_alone(monkeypatch, least_bytes):
    monkeypatch.setattr(stragglers, "LARGE_CARRY", least_bytes)

    def solve(center, start):
        return arcjax.minimize(lambda x: rosenbrock(x - center), start, history=True, max_steps=40)

    random = np.random.default_rng(0)
    centers = random.normal(size=(43, 2))
    starts = centers + 1 + np.geomspace(1e-3, 30, 43)[:, None] * random.normal(size=(43, 2))
    starts[5] = np.nan
    batch = jax.jit(jax.vmap(solve)).trace(centers, starts)
    assert ("f64[5,2]" in str(batch.jaxpr)) == (least_bytes == 0)
    results = batch.lower().compile()(centers, starts)
    alone = [jax.jit(solve)(*lane) for lane in zip(centers, starts, strict=True)]
    assert {int(one.status) for one in alone} == {
        arcjax.Status[name] for name in ("CONVERGED", "MAX_STEPS", "NONFINITE")
    }
    close(results.x[results.success], centers[results.success] + 1)
    for name in ("x", "status"):
        close(getattr(results, name), [getattr(one, name) for one in alone], 1e-6)
    close(results.history.fun[:, :3], [one.history.fun[:3] for one in alone])


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: arcjax.minimize(rosenbrock, x),
        lambda x: arcjax.minimize(rosenbrock, x[:50]),
        lambda x: arcjax.least_squares(lambda x: jnp.cumsum(x**2) - 1, x[:50]),
        lambda x: arcjax.minimize(rosenbrock, x[:300], eq=lambda x: [jnp.diff(x[::2]), x.sum()]),
    ],
    ids=["matrix-free", "dense", "residuals", "band with a border"],
)
def test_a_solve_calls_no_library_solver(solve):
    text = for_cuda(lambda x: solve(x).x, np.zeros(5000))
    assert "custom_call" not in text and "triangular_solve" not in text


def moves_to_the_cpu(monkeypatch, *arguments, **keywords):
    answers = []

    def asked(call):
        answers.append(suits_the_cpu(call))
        raise InterruptedError

    monkeypatch.setattr(programs, "placement_of", lambda arrays: Placement("gpu", movable=True))
    monkeypatch.setattr(dispatch, "suits_the_cpu", asked)
    with pytest.raises(InterruptedError):
        arcjax.minimize(*arguments, **keywords)
    return answers[0]


def test_only_a_small_and_portable_problem_moves_to_the_cpu(monkeypatch):
    def square(x, y):
        y[...] = x[...] ** 2

    kernel = pallas.pallas_call(square, jax.ShapeDtypeStruct((6,), float))
    rows, start = np.ones((10**6, 6)), np.zeros(6)
    assert moves_to_the_cpu(monkeypatch, rosenbrock, start, eq=lambda x: jax.nn.softplus(x[0]) - 1)
    assert not moves_to_the_cpu(monkeypatch, rosenbrock, np.zeros(10**6))
    assert not moves_to_the_cpu(monkeypatch, rosenbrock, start, eq=lambda x: jnp.sum(rows @ x))
    table = jnp.asarray(rows)
    assert not moves_to_the_cpu(monkeypatch, lambda x: jnp.sum((table[0] - x) ** 2), start)
    assert not moves_to_the_cpu(monkeypatch, lambda x: jnp.sum(kernel(x)), start)


def test_committed_arrays_decide_the_platform_and_are_never_moved(monkeypatch):
    monkeypatch.setattr(placement, "default_platform", lambda: "gpu")
    free, committed = jnp.ones(2), jax.device_put(np.ones(2), jax.devices("cpu")[0])
    assert placement.placement_of([np.ones(2), free]) == Placement("gpu", movable=True)
    assert placement.placement_of([free, committed]) == Placement("cpu")
    with jax.default_device("cpu"):
        assert not placement.placement_of([free]).movable
    assert jax.jit(lambda x: placement.placement_of([x]) == Placement(None))(free)


@pytest.fixture
def rounding(monkeypatch, as_on_a_gpu):
    monkeypatch.setattr(matmul_precision, "without_request", with_tf32)
    monkeypatch.setattr(economy, "WORTH_ROUNDING", 0)


_random = np.random.default_rng(0)
ROWS = np.float32(_random.normal(size=(2000, 64)) * np.geomspace(0.1, 1, 64))
VALUES = np.float32(ROWS @ _random.normal(size=(64, 40)) + _random.normal(size=(2000, 40)) / 100)


def misfit(w):
    return np.sum((np.float64(ROWS) @ np.asarray(w) - VALUES) ** 2)


def regression(**keywords):
    """The result, and the relative error in each value of f that the solve saw."""
    errors = []
    result = arcjax.minimize(
        lambda w: jnp.sum((ROWS @ w - VALUES) ** 2),
        np.zeros((64, 40), np.float32),
        callback=lambda iterate: errors.append(abs(iterate.fun / misfit(iterate.x) - 1)),
        **keywords,
    )
    return result, errors


@pytest.mark.usefixtures("rounding")
def test_a_solve_that_begins_with_rounded_products_ends_at_full_precision():
    result, errors = regression()
    assert max(errors) > 1e-3
    solved(result, np.linalg.lstsq(np.float64(ROWS), VALUES)[0], 1e-5)
    close(float(result.fun) / misfit(result.x), 1, 1e-4)


@pytest.mark.usefixtures("rounding")
@pytest.mark.parametrize("target", [1e4, 1e2, 10])
def test_a_target_is_reached_at_full_precision(target):
    result, _ = regression(target=target)
    assert result.status == arcjax.Status.TARGET_REACHED and misfit(result.x) <= target
    close(float(result.fun) / misfit(result.x), 1, 1e-5)


@pytest.mark.usefixtures("rounding")
def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("highest"):
        assert max(regression(target=10)[1]) < 1e-4
