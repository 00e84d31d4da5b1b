import os
import re
import socket
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import output_of, rosenbrock, start_python

import arcjax
from arcjax._src.backend.config import own_modes
from arcjax._src.drivers.default_precision import PRECISION_IS_SLOW
from arcjax._src.subproblems.base import Quadratic, Request

sphere = lambda x: x @ x - 2


def over_rows(x, count):
    rows = jnp.broadcast_to(x[:1], (count, x.size))
    return arcjax.least_squares(lambda w: jnp.tanh(rows @ w), x)


SOLVES = {
    "sampled products": lambda x: over_rows(jnp.tile(x, 7), 1_200_000),
    "sampled Hessian": lambda x: arcjax.minimize(
        lambda w: jnp.sum(jnp.cosh(jnp.broadcast_to(x[:20], (30_000, 20)) @ w)), x[:20]
    ),
    "dense": lambda x: arcjax.minimize(rosenbrock, x[:6]),
    "order 3 in a ball": lambda x: arcjax.minimize(
        rosenbrock, x, within=arcjax.Ball(), method=arcjax.ARp(3)
    ),
    "ARCqK": lambda x: arcjax.minimize(rosenbrock, x, method=arcjax.ARCqK()),
    "COCARC": lambda x: arcjax.minimize(rosenbrock, x, bounds=(0, 1), method=arcjax.COCARC()),
    "small SSARCqK": lambda x: arcjax.minimize(rosenbrock, x[:3], ineq=sphere),
    "sparse SSARCqK": lambda x: arcjax.minimize(rosenbrock, x, eq=lambda x: jnp.diff(x**2)),
    "ARpGC": lambda x: arcjax.minimize(rosenbrock, x[:3], ineq=sphere, method=arcjax.ARpGC()),
    "ShortStepARC": lambda x: arcjax.minimize(
        rosenbrock, x[:3], eq=sphere, method=arcjax.ShortStepARC()
    ),
    "SSSD": lambda x: arcjax.minimize(rosenbrock, x[:3], eq=sphere, method=arcjax.SSSD()),
    "fits": lambda x: jax.vmap(lambda y: arcjax.curve_fit(lambda t, a: a * t, y, y**2).result)(
        x.reshape(-1, 2)
    ),
    "starts and profiles": lambda x: SimpleNamespace(
        x=arcjax.curve_fit(lambda t, a, b: a * t**b, x, x**2, starts=3).interval(profile=True)
    ),
    "likelihood": lambda x: SimpleNamespace(x=arcjax.likelihood_fit(rosenbrock, x[:3]).interval()),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.parametrize("platforms, dtype", [(["cuda"], "float64"), (["cuda", "tpu"], "float32")])
def test_it_lowers_with_no_host_callback(name, platforms, dtype):
    with jax.enable_x64(dtype == "float64"):
        traced = jax.jit(lambda x: SOLVES[name](x).x).trace(np.ones(300, dtype))
        for platform in platforms:
            text = traced.lower(lowering_platforms=(platform,)).as_text()
            assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text
            assert all("HIGHEST" in line for line in re.findall(r".*dot_general.*", text))


ROWS = np.random.default_rng(0).normal(size=(100, 400)).astype(np.float32)


def ridge(w, y):
    return jnp.sum((ROWS @ w - y) ** 2) + 100 * w @ w


def ridge_fit(y):
    return arcjax.minimize(ridge, jnp.zeros(400, y.dtype), (y,), method=arcjax.ARp(2)).x


def ridge_update(y):
    optimizer, w = arcjax.optax.arc(), jnp.zeros(400, y.dtype)
    value, grad = y @ y, -2 * jnp.dot(y, ROWS, precision="highest")
    return optimizer.update(grad, optimizer.init(w), w, value=value, grad=grad, value_fn=ridge, y=y)


def small_fits(y):
    """Each has a small matrix, but there are many."""
    fit = lambda y: arcjax.minimize(lambda w: jnp.sum((ROWS[:, :3] @ w - y) ** 4), y[:3]).x
    return jax.vmap(fit)(jnp.outer(y[:50], y))


def products_in_loops(function, argument, platform):
    """Of a matrix of 100 rows and a vector, or one for each of 50 lanes, as lowered."""
    lowered = jax.jit(function).trace(argument).lower(lowering_platforms=(platform,))
    lines = lowered.as_text(dialect="hlo", debug_info=True).splitlines()
    return [line for line in lines if re.search(r"f32\[100(,50)?\]\S* dot\(.*while/body", line)]


@pytest.mark.skipif(not PRECISION_IS_SLOW, reason="this JAX is as fast at any precision")
@pytest.mark.parametrize(
    "function",
    [ridge_fit, jax.grad(lambda y: ridge_fit(y)[0]), ridge_update, small_fits],
    ids=["solve", "derivative", "optax", "batch"],
)
def test_only_an_accelerator_is_asked_for_full_precision(function):
    y = np.ones(100, np.float32)
    for platform in ("cpu", "cuda"):
        asked = {"highest" in line for line in products_in_loops(function, y, platform)}
        assert asked == {platform == "cuda"}


def test_the_cpus_default_precision_is_full():
    targets = np.random.default_rng(1).normal(size=(3, 100)).astype(np.float32)
    rows = ROWS.astype(float)
    exact = np.linalg.solve(rows.T @ rows + 100 * np.eye(400), rows.T @ targets.T).T
    # Products rounded to bfloat16 or TF32 would miss by 1e-5 and more.
    np.testing.assert_allclose(ridge_fit(targets[0]), exact[0], atol=2e-6)
    np.testing.assert_allclose(jax.vmap(ridge_fit)(targets), exact, atol=2e-6)


SHARDED_FIT = """
    import sys
    import jax, jax.numpy as jnp, numpy as np, scipy.optimize
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    if sys.argv[1:]:
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
    import arcjax

    t = np.linspace(0, 4, 400)
    y = 3 * np.exp(-t) + np.sin(40 * t) / 10
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), jax.P("rows"))
    data = tuple(jax.make_array_from_callback(v.shape, rows, v.__getitem__) for v in (t, y))
    model = lambda t, a, b: a * jnp.exp(-b * t)

    def both(t, y):
        loss = lambda p, t, y: jnp.sum((model(t, *p) - y) ** 2)
        fit = arcjax.curve_fit(model, t, y)
        return arcjax.minimize(loss, [1.0, 1.0], (t, y)).x, fit.params, fit.stderr

    compiled = jax.jit(both).lower(*data).compile()
    assert "all-reduce" in compiled.as_text() and "all-gather" not in compiled.as_text()
    params, covariance = scipy.optimize.curve_fit(model, t, y, xtol=1e-14, ftol=1e-14)
    expected = [params, params, np.sqrt(np.diag(covariance))]
    print(np.max(np.abs(np.array([v.addressable_data(0) for v in compiled(*data)]) / expected - 1)))
"""


def test_data_sharded_over_devices_are_not_gathered():
    assert float(output_of(start_python(SHARDED_FIT))) < 1e-6


def test_data_sharded_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [start_python(SHARDED_FIT, port, rank, env=direct) for rank in range(2)]
    try:
        assert all(float(output_of(process).split()[-1]) < 1e-6 for process in processes)
    finally:
        for process in processes:
            process.kill()


def test_a_sample_of_sharded_rows_is_not_gathered():
    code = """
        import jax, jax.numpy as jnp, numpy as np
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_num_cpu_devices", 4)
        import arcjax

        random = np.random.default_rng(0)
        rows, values = random.normal(size=(40_000, 20)), random.normal(size=40_000)
        best = np.linalg.lstsq(rows, values)[0]
        loss = lambda w, rows, values: jnp.sum((rows @ w - values) ** 2)
        fit = lambda loss, *data: arcjax.minimize(loss, np.zeros(20), data)

        for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
            mesh = jax.make_mesh((4,), ("rows",), (kind,))
            data = jax.device_put((rows, values), jax.NamedSharding(mesh, jax.P("rows")))
            compiled = jax.jit(lambda *data: fit(loss, *data)).lower(*data).compile()
            assert "all-gather" not in compiled.as_text()
            result = compiled(*data)
            print(bool(result.success), np.allclose(result.x, best))

        summed = lambda *given: jax.lax.psum(loss(*given), "rows")
        each = jax.shard_map(
            lambda *data: fit(summed, *data).x, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P()
        )
        tripled = np.tile(rows, (3, 1)), np.tile(values, 3)
        data = jax.device_put(tripled, jax.NamedSharding(mesh, jax.P("rows")))
        print(np.allclose(jax.jit(each)(*data), best))
    """
    lines = [line.split() for line in output_of(start_python(code)).splitlines()]
    assert lines == [["True", "True"], ["True", "True"], ["True"]]


def test_an_accelerator_loops_over_products_and_not_over_scalars():
    def step(g):
        model = Quadratic(g, lambda v: np.arange(300) * v)
        request = Request(g[0], g[1], g[2] > 0, g[3] > 0, g[4] > 0)
        return arcjax.Lanczos().solve(model, request, arcjax.Lanczos().init(g))[0].vector

    with own_modes():
        text = jax.jit(step).trace(np.ones(300)).lower(lowering_platforms=("cuda",)).as_text()
    # Over blocks, over a block's products, and a single trip to fold a full block
    assert text.count("stablehlo.while") == 3


def test_chunks_give_the_whole_sum_in_the_memory_of_one():
    def loss(w, rows, weight):
        return weight * jnp.sum(jnp.logaddexp(0, rows @ w))

    rows, w = np.random.default_rng(0).normal(size=(20_050, 80)), np.full(80, 0.1)
    chunked = arcjax.sum_over_chunks(loss, 100)
    np.testing.assert_allclose(jax.grad(chunked)(w, rows, 2.0), jax.grad(loss)(w, rows, 2.0))
    solve = jax.jit(lambda rows: arcjax.minimize(chunked, w, (rows, 2.0)).x).lower(rows).compile()
    assert solve.memory_analysis().temp_size_in_bytes < rows.nbytes / 10
