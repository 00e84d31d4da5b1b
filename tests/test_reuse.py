"""A call sees today's values, and compiles only for a new computation."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, compilations, solved
from jax import lax

import arcjax
from arcjax._src.drivers import programs

T = np.linspace(0, 1, 7)


def by_scan(x, target):
    return lax.scan(lambda total, t: (total + (x - target) ** 2 * t, None), 0.0, T)[0]


def by_while(x, target):
    step = lambda carry: (carry[0] + 1, carry[1] + (x - target) ** 2)
    return lax.while_loop(lambda carry: carry[0] < 2, step, (0, 0.0))[1]


# Each is least at `target`, which it holds at a different depth.
HOLDERS = {
    "plain": lambda x, target: (x - target) ** 2,
    "jit": lambda x, target: jax.jit(lambda y: (y - target) ** 2)(x),
    "scan": by_scan,
    "while": by_while,
    "cond": lambda x, target: lax.cond(x > -9, lambda: (x - target) ** 2, lambda: x**2),
    "checkpoint": lambda x, target: jax.checkpoint(lambda y: (y - target) ** 2)(x),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_a_closed_over_float_compiles_for_two_values(name):
    solve = lambda target: arcjax.minimize(lambda x: HOLDERS[name](x, target), 0.0, tol=1e-10)
    solved(solve(1.5), 1.5)
    solved(solve(2.5), 2.5)
    with compilations() as seen:
        results = [solve(target) for target in (3.5, 1.5)]
    assert not seen
    close([result.x for result in results], [3.5, 1.5])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_closures_over_new_arrays_share_a_program_that_keeps_none(wrap):
    def slope(true):
        y = jnp.asarray(true * T)
        result = arcjax.least_squares(wrap(lambda a: a * T - y), 0.0)
        return result.x, weakref.ref(y)

    first = slope(1.0)
    with compilations() as seen:
        later = [slope(true) for true in (2.0, 3.0)]
    gc.collect()
    assert not seen and all(data() is None for _, data in [first, *later])
    close([x for x, _ in later], [2, 3])


@pytest.mark.parametrize("wide", [True, False])
def test_an_array_that_changed_in_place_is_read_again(wide):
    holder = SimpleNamespace(target=np.ones(2))
    fun = lambda x: jnp.sum((x - holder.target) ** 2)
    with jax.enable_x64(wide):
        for value in (1, 5, 7):
            holder.target[:] = value
            solved(arcjax.minimize(fun, [0.0, 0.0]), value, 1e-6)


@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_another_derivative_rule_for_the_same_value_gets_its_own_program(mode):
    def with_slope_zero_at(root):
        square = (jax.custom_jvp if mode == "forward" else jax.custom_vjp)(lambda x: x**2)
        if mode == "forward":
            square.defjvp(lambda x, dx: (square(*x), 2 * (x[0] - root) * dx[0]))
        else:
            square.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * (x - root) * weight,))
        return arcjax.minimize(square, 3.0, max_steps=0, tol=0).optimality

    close([with_slope_zero_at(root) for root in (0.0, 1.0)], [6, 4])
    with compilations() as seen:
        close(with_slope_zero_at(0.0), 6)
    assert not seen


def test_a_rule_that_refuses_some_tangents_is_read_again_and_reused():
    def slope_with_zero_at(root):
        square = eqx.filter_custom_vjp(lambda x, scale: scale * x**2)
        square.def_fwd(lambda _, x, scale: (scale * x**2, None))
        square.def_bwd(lambda _, weight, __, x, scale: 2 * scale * (x - root) * weight)
        fun = lambda x: square(x, jnp.ones(()))
        return arcjax.minimize(fun, 3.0, max_steps=0, tol=0).optimality

    close([slope_with_zero_at(root) for root in (0.0, 1.0)], [6, 4])
    with compilations() as seen:
        close(slope_with_zero_at(0.0), 6)
    assert not seen


def test_a_rule_may_close_over_an_argument():
    def fun(x, target):
        square = jax.custom_jvp(lambda y: (y - target) ** 2)
        square.defjvps(lambda dy, _, y: 2 * (y - target) * dy)
        return square(x)

    solved(arcjax.minimize(fun, 0.0, (2.0,), tol=1e-10), 2)


def test_a_host_callback_written_inline_is_reused_until_it_reads_another_value():
    def solve(target):
        @jax.custom_jvp
        def shifted(x):
            return jax.pure_callback(lambda y: y - target, x, x, vmap_method="expand_dims")

        shifted.defjvps(lambda dx, *_: dx)
        return arcjax.minimize(lambda x: shifted(x) ** 2, 0.0, tol=1e-10)

    solved(solve(2.0), 2)
    with compilations() as seen:
        solved(solve(2.0), 2)
    assert not seen
    solved(solve(3.0), 3)


def test_a_methods_parts_are_read_again():
    now = SimpleNamespace(sigma=2.0, stride=0.1)
    method = arcjax.ARC(
        update=lambda sigma, trial: now.sigma + 0 * sigma,
        subproblem=lambda gradient, product, sigma: -now.stride * gradient,
    )
    for now.sigma, now.stride in [(2.0, 0.1), (3.0, 0.1), (3.0, 0.25)]:
        options = {"method": method, "max_steps": 1, "history": True, "tol": 0}
        result = arcjax.minimize(lambda x: x**2, 1.0, **options)
        close(result.history.sigma[1], now.sigma)
    half = arcjax.minimize(lambda x: x**2, 1.0, **options).history.step_norm[1]
    now.stride = 0.5
    close(arcjax.minimize(lambda x: x**2, 1.0, **options).history.step_norm[1], 2 * half)


def test_new_limits_and_constraints_over_new_data_reuse_the_program():
    def nearest(normal, level):
        rows = scipy.optimize.NonlinearConstraint(lambda x: normal @ x, level, np.inf)
        return arcjax.minimize(lambda x: x @ x, [1.0, 1.0], constraints=rows, tol=1e-10)

    nearest(np.array([1.0, 0.0]), 1)
    with compilations() as seen:
        solved(nearest(np.array([3.0, 4.0]), 25), [3, 4])
    assert not seen


def test_a_matrix_with_other_zeros_gets_another_pattern():
    size = 80

    def solve(offset, weight):
        matrix = (np.eye(size) + weight * np.eye(size, k=offset))[: size // 2]
        result = arcjax.minimize(
            lambda x: x @ x, np.ones(size), eq=lambda x: matrix @ x - 1, tol=1e-9
        )
        solved(result, np.linalg.pinv(matrix).sum(1))
        assert result.stats.steps < 10

    solve(1, 0.5)
    with compilations() as seen:
        solve(1, 0.25)
    assert not seen
    solve(2, 0.5)


def test_an_eager_gradient_reuses_its_programs():
    ridge = lambda penalty: arcjax.minimize(lambda w: (w - 3) ** 2 + penalty * w**2, 0.0).x
    jax.grad(ridge)(1.0)
    with compilations() as seen:
        slope = jax.grad(ridge)(2.0)
    assert not seen
    close(slope, -3 / 9)


def test_the_static_parts_of_a_module_are_read_again():
    class Model(eqx.Module):
        weight: jax.Array
        settings: SimpleNamespace

    model = Model(jnp.zeros(()), SimpleNamespace(target=1.0))
    for model.settings.target in (1.0, 5.0):
        result = arcjax.minimize(lambda m: (m.weight - m.settings.target) ** 2, model)
        close(result.x.weight, model.settings.target)


def test_each_thread_has_its_own_callback_and_its_own_error():
    def solve(target):
        seen = []

        def callback(iterate):
            seen.append(iterate.x)
            return 1 / (target - 3) > 99

        arcjax.minimize(lambda x, t: (x - t) ** 2, 0.0, (float(target),), callback=callback)
        return seen[-1]

    solve(1)
    with compilations() as seen, ThreadPoolExecutor(4) as pool:
        futures = {target: pool.submit(solve, target) for target in range(1, 9)}
    assert not seen and isinstance(futures.pop(3).exception(), ZeroDivisionError)
    close([future.result() for future in futures.values()], list(futures))


def test_a_callback_outlives_the_call_that_jit_traced():
    seen = []
    solve = jax.jit(lambda x: arcjax.minimize(lambda y: y**2, x, callback=seen.append).stats.steps)
    assert solve(1.0) + solve(2.0) == len(seen) > 0


def test_old_programs_are_released(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    client = jax.devices()[0].client

    def live_after(sizes):
        for size in sizes:
            arcjax.minimize(lambda x: x @ x, np.ones(size), method=arcjax.ARp(1), tol=0.1)
        gc.collect()
        return len(client.live_executables())

    assert live_after([1, 2]) >= live_after([3, 4, 5])
