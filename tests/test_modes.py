"""JAX's checking modes, and arrays whose types say where they lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, output_of, solved, start_python
from jax.scipy.special import gammainc

import arcjax

T = np.linspace(0.5, 6, 12)
line = lambda t, slope: slope * t
distance = lambda x, t: jnp.sum((x - t) ** 2)


def test_the_users_function_is_held_to_the_users_rules_of_promotion():
    with pytest.raises(ValueError, match="rank"):
        arcjax.minimize(lambda x: jnp.sum(x * jnp.ones((2, 2))), [1.0, 2.0])


def test_no_tracer_leaks():
    slope = lambda y: arcjax.curve_fit(line, T, y, bounds=(0, 9)).params[0]
    with jax.checking_leaks():
        close(slope(2 * T), 2)
        close(jax.grad(slope)(2 * T), T / (T @ T))
        solved(arcjax.minimize(arcjax.sum_over_chunks(distance, 5), 0.0, (T,)), T.mean())


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "jit"])
@pytest.mark.parametrize("options", [{}, {"ineq": lambda x: 9 - x}])
def test_debug_nans_passes_a_sound_solve(wrap, options):
    fun = lambda x: x - jnp.log(x)
    with jax.debug_nans(True):
        result = wrap(lambda x: arcjax.minimize(fun, x, history=True, max_steps=50, **options))(8.0)
    solved(result, 1)
    assert len(result.history.to_dataframe()) == result.stats.steps + 1


def test_a_solve_runs_while_jit_is_disabled():
    with jax.disable_jit():
        solved(arcjax.minimize(lambda x, t: (x - t) ** 2, 0.0, (2.0,)), 2)


def test_debug_nans_names_the_operation_that_fails_at_the_start():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        arcjax.minimize(lambda x, shift: jnp.log(x - shift) ** 2, 1.0, (2.0,))


def test_operations_with_one_derivative_take_the_first_order_route():
    close(arcjax.curve_fit(lambda t, a: gammainc(a, t), T, gammainc(2.5, T)).params, 2.5)

    def gap(x):  # The eigenvalues are ±√x.
        matrix = jnp.array([[0.0, x], [1.0, 0.0]])
        return (jnp.max(jnp.linalg.eigvals(matrix).real) - 3) ** 2

    solved(arcjax.minimize(gap, 4.0), 9, 1e-6)
    with pytest.raises(ValueError, match="LBFGS"):
        arcjax.minimize(lambda a: (gammainc(a, 1.0) - 0.5) ** 2, 1.0, method=arcjax.ARC())


def in_lanes(solve):
    """On one device, and yet with the types of several."""
    mesh = jax.make_mesh((1,), ("lanes",), (jax.sharding.AxisType.Auto,))
    return jax.shard_map(solve, mesh=mesh, in_specs=jax.P("lanes"), out_specs=jax.P("lanes"))


NEAREST = {
    "dense": {},
    "matrix-free in a box": {"method": arcjax.ARC(subproblem=arcjax.Lanczos()), "bounds": (0, 9)},
    "quasi-Newton": {"method": arcjax.ARC(hessian=arcjax.LBFGS())},
    "constrained": {"ineq": lambda x, t: 99 - x @ x},
    "watched": {"callback": lambda iterate: False, "history": True, "max_steps": 30},
}


@pytest.mark.parametrize("name", NEAREST)
def test_each_device_solves_its_own_problem(name):
    solve = in_lanes(lambda t: arcjax.minimize(distance, np.ones(2), (t,), **NEAREST[name]).x)
    value, change = jax.jit(lambda t: jax.jvp(solve, (t,), (t,)))(np.array([2.0, 3.0]))
    close([value, change], [[2, 3]] * 2, 1e-6)


def test_on_several_devices():
    code = """
        import jax, jax.numpy as jnp, numpy as np
        jax.config.update("jax_num_cpu_devices", 4)
        jax.config.update("jax_enable_x64", True)
        import arcjax

        close = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7)
        t = np.arange(1.0, 9.0)
        y, rows = t**2, jax.P("rows")
        slope = lambda t, y: t @ y / (t @ t)
        line = lambda t, a: a * t

        with jax.set_mesh(jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Explicit,))):
            data = jax.device_put((t, y), rows)

            @jax.shard_map(out_specs=rows)
            def apart(t, y):
                return arcjax.curve_fit(line, t, y).params

            @jax.shard_map(out_specs=jax.P())
            def together(t, y):
                total = lambda a: jax.lax.psum(jnp.sum((a * t - y) ** 2), "rows")
                return arcjax.minimize(total, 0.0).x

            close(jax.jit(apart)(*data), list(map(slope, t.reshape(4, 2), y.reshape(4, 2))))
            close(jax.jit(together)(*data), slope(t, y))
            close(arcjax.curve_fit(line, *data).params, slope(t, y))
            fitted = lambda t, y: arcjax.least_squares(lambda a: a * t - y, 0.0).x
            close(jax.grad(fitted, 1)(*data), t / (t @ t))
            squares = lambda x, y: jnp.dot(x - y, x - y, out_sharding=jax.P())
            close(arcjax.minimize(squares, data[0], (data[1],)).x, y)
        close(fitted(*data), slope(t, y))
    """
    output_of(start_python(code))
