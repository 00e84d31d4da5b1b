"""How cost grows, and what arcjax adds. Each figure is a ratio or a difference within one run."""

import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import arcjax
from benchmarks.functions import rosenbrock
from benchmarks.timing import header, row, timed


def valleys(x):
    return rosenbrock(x[::2], x[1::2])


def compiled_solve(fun, start, *args, **keywords):
    """Warm seconds a step, seconds in all, and working bytes."""
    solve = (
        jax.jit(lambda x, *args: arcjax.minimize(fun, x, args, **keywords))
        .lower(start, *args)
        .compile()
    )
    result, _, seconds = timed(solve, start, *args, budget=0)
    assert result.success
    return seconds / int(result.stats.steps), seconds, solve.memory_analysis().temp_size_in_bytes


def growth_in_variables():
    starts = [jnp.tile(jnp.array([-1.2, 1]), size // 2) for size in (10**5, 10**6)]
    product = jax.jit(lambda x: jax.jvp(jax.grad(valleys), [x], [x])[1])
    small, large = (compiled_solve(valleys, x, tol=1e-4) for x in starts)
    row("a step's time, 10⁶ over 10⁵ unknowns", large[0] / small[0])
    row(
        "a Hessian product's time, likewise",
        timed(product, starts[1])[2] / timed(product, starts[0])[2],
    )
    row("working memory at 10⁶ unknowns, MB", large[2] / 1e6)
    small, large = (
        compiled_solve(valleys, starts[0][:n], tol=1e-4, method=arcjax.ARp(3))
        for n in (10**4, 10**5)
    )
    row("working memory at order 3, 10⁵ over 10⁴ unknowns", large[2] / small[2])


def growth_in_rows():
    random = np.random.default_rng(0)
    rows = jnp.asarray(random.normal(size=(10**6, 100)))
    signs = jnp.sign(rows[:, :10].sum(1) + random.logistic(size=10**6))
    loss = arcjax.sum_over_chunks(
        lambda w, rows, signs: jnp.sum(jnp.logaddexp(0, -signs * (rows @ w))), 4096
    )
    small, large = (
        compiled_solve(loss, jnp.zeros(100), rows[:n], signs[:n], tol=1e-6 * n)
        for n in (10**5, 10**6)
    )
    row("chunked logistic regression: time, 10⁶ over 10⁵ rows", large[1] / small[1])
    row("its working memory over the data's", large[2] / rows.nbytes)


def seconds_in_new_process(before, measured):
    now = "time.perf_counter()"
    code = f"import time, jax, equinox; {before}; t = {now}; {measured}; print({now} - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def overheads():
    row(
        "importing arcjax after JAX and Equinox, s", seconds_in_new_process("pass", "import arcjax")
    )
    with tempfile.TemporaryDirectory() as cache:
        before = (
            f"import arcjax; jax.config.update('jax_compilation_cache_dir', {cache!r}); "
            "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)"
        )
        first, second = (
            seconds_in_new_process(
                before, "jax.jit(lambda x: arcjax.minimize(jax.numpy.cosh, x))(1.0)"
            )
            for _ in range(2)
        )
    row("a first call with the persistent cache warm, over cold", second / first)


def run():
    header("cost", "figure")
    growth_in_variables()
    growth_in_rows()
    overheads()
