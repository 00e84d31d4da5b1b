import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, output_of, rosenbrock, solved, start_python

import arcjax
from arcjax import ARC, ARp, Status

START = [-1.2, 1.0]


@pytest.mark.parametrize(
    "method",
    [
        ARp(3),
        ARp(4),
        ARp(3, subproblem=arcjax.Lanczos()),
        arcjax.ARCqK(),
        arcjax.ARCqK.as_published(),
        ARC(subproblem=arcjax.Lanczos("g", memory=0)),
        ARC(hessian=arcjax.LBFGS()),
        ARC(update=arcjax.ClassicSigma(), scaling=np.array([2.0, 1.0])),
        ARC(hessian=lambda x, v: jax.hessian(rosenbrock)(x) @ v),
        ARC(scaling=lambda x, v: v / jnp.array([800.0, 200.0])),
    ],
)
def test_each_method_finds_rosenbrocks_minimizer(method):
    solved(arcjax.minimize(rosenbrock, START, method=method), [1, 1], 1e-7)


@pytest.mark.parametrize("method", [ARp(1), ARC(subproblem=arcjax.Cauchy())])
def test_first_order_steps_converge(method):
    solved(
        arcjax.minimize(
            lambda x: jnp.sum(jnp.exp(x) - np.array([2.0, 3]) * x), [0, 0], method=method
        ),
        np.log([2, 3]),
    )


def test_users_own_rule_and_solver_set_the_steps():
    method = ARC(
        update=lambda sigma, trial: 2 * sigma,
        subproblem=lambda g, product, sigma: -g / 4,
        sigma0=1.0,
        scaling="euclidean",
    )
    history = arcjax.minimize(lambda x: x**2, 8.0, method=method, max_steps=3, history=True).history
    close(history.x, [8, 4, 2, 1])
    close(history.sigma, [1, 2, 4, 8])


def test_units_of_f_and_x_do_not_matter():
    def f(x, scale, offset, unit):
        return scale * rosenbrock(x / unit) + offset

    for scale, offset, unit in [
        (1e-14, 0, 1),
        (1e14, 0, 1),
        (1, 1e5, 1),
        (1, 0, 1e-9),
        (1, 0, 1e9),
    ]:
        result = arcjax.minimize(
            f, unit * np.array(START), (float(scale), float(offset), float(unit))
        )
        assert result.success
        close(result.x / unit, [1, 1], 1e-6)


@pytest.mark.parametrize(
    "method", [ARC(), ARC(subproblem=arcjax.Lanczos()), arcjax.ARCqK(), ARp(3)]
)
def test_it_leaves_a_saddle_that_the_gradient_never_shows(method):
    result = arcjax.minimize(
        lambda x: x[0] ** 2 + jnp.cos(x[1]), [1.0, 0.0], method=method, tol=1e-8
    )
    close(result.fun, -1)


@pytest.mark.parametrize("bounds", [None, (-2, 2)])
def test_a_long_solve_does_not_keep_the_symmetry_of_its_start(bounds):
    def f(x):
        """The valley takes many steps. Meanwhile a = b is a ridge, and |a − b| = 1 is best."""
        a, b, valley = x[0], x[1], x[2:]
        return 100 * ((a - b) ** 2 - 1) ** 2 + (a + b - valley.mean()) ** 2 + rosenbrock(valley)

    result = arcjax.minimize(f, jnp.zeros(1002), bounds=bounds, max_steps=700)
    assert result.status == Status.MAX_STEPS
    assert abs(result.x[0] - result.x[1]) == pytest.approx(1, abs=0.01)


def test_statuses():
    def f(x, slope):
        return slope * x - jnp.log(x)

    solved(arcjax.minimize(f, 50.0, (1.0,)), 1)  # Its trial points leave the domain.
    assert arcjax.minimize(f, -1.0, (1.0,)).status == Status.NONFINITE
    assert arcjax.minimize(f, 1.0, (-1.0,)).status == Status.UNBOUNDED
    short = arcjax.minimize(f, 50.0, (1.0,), max_steps=2)
    assert short.status == Status.MAX_STEPS and short.stats.steps == 2 and "resume" in short.message
    assert short.fun <= f(50.0, 1.0)


def test_float32_says_how_to_get_more_digits():
    result = arcjax.minimize(
        lambda x: jnp.sum((x**2 - np.float32([2, 3, 5])) ** 2), np.ones(3, np.float32), tol=1e-14
    )
    assert result.status == Status.PRECISION_LIMIT and "jax_enable_x64" in result.message
    assert result.x.dtype == np.float32
    close(result.x, np.sqrt([2, 3, 5]), 1e-6)


def test_a_badly_scaled_large_problem_is_equilibrated():
    weights = np.geomspace(1e-6, 1e6, 2000)
    result = arcjax.minimize(lambda x: weights @ jnp.cosh(x - 1), np.zeros(2000))
    solved(result, 1, 1e-6)


def test_a_few_variables_in_unlike_units_are_equilibrated_from_the_start():
    units, method = np.array([1e-2, 1, 1e2]), ARC(subproblem=arcjax.Lanczos())
    fun = lambda x: jnp.sum((x / units - 1) ** 2)
    moved = arcjax.minimize(fun, 2 * units, method=method, max_steps=1).x / units
    close(moved, 1, 0.1)


def test_weights_of_little_effect_keep_the_scale_of_the_others():
    weights = np.r_[np.ones(150), np.full(50, 1e-4)]
    result = arcjax.minimize(
        lambda x: weights @ (x - 1) ** 2, np.zeros(200), max_steps=1, history=True
    )
    step, gradient = np.asarray(result.history.x[1]), -2 * weights
    assert step @ gradient < 0 and step[-1] < 0.01 * step[0]


def test_a_start_at_an_inflection_does_not_throw_its_variable():
    def f(x):
        return jnp.sum((x[1:] - 1) ** 2) - jnp.cos(x[0])

    result = arcjax.minimize(f, np.r_[np.pi / 2, np.zeros(299)])
    solved(result, np.r_[0, np.ones(299)])
    assert result.stats.steps < 15


def test_a_step_far_past_where_f_levels_off_is_cut_more_than_in_half():
    def length_after(actual):
        """A unit step along −s − 500s², where f fell by `actual`."""
        ratio = jnp.array(actual / 501)
        trial = arcjax.Trial(ratio, ratio > 0.01, actual, 501.0, -1.0, 1.0, 2)
        return np.roots([arcjax.InterpolatedSigma()(1001.0, trial), -1000, -1]).max()

    close([length_after(4.0), length_after(0.0501), length_after(1e-9)], [0.5, 0.1, 0.05], 1e-3)


def test_pytrees_complex_variables_and_aux():
    def f(p):
        narrow = jnp.sum((p["w"][0] - 0.5) ** 2).astype("float64")
        return jnp.abs(p["z"] - (2 - 3j)) ** 2 + narrow + (p["n"] - 1.5) ** 2, 2 * p["n"]

    result = arcjax.minimize(
        f, {"z": 1j, "w": (np.zeros((2, 2), np.float32),), "n": 3}, has_aux=True
    )
    assert result.success and result.x["w"][0].dtype == np.float32
    close([result.x["z"], result.x["w"][0][1, 1], result.aux], [2 - 3j, 0.5, 3], 1e-6)


def test_an_equinox_module_keeps_its_other_leaves():
    model = eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, key=jax.random.key(1))
    result = arcjax.minimize(lambda m: (m(jnp.ones(1)) - 0.7) ** 2, model)
    assert result.x.activation is model.activation
    close(result.x(jnp.ones(1)), 0.7)


def forward_only(x):
    return jax.lax.while_loop(
        lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, jnp.ones_like(x))
    )[1]


@jax.custom_vjp
def reverse_only(x):
    return x**3


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, bar: (3 * x**2 * bar,))


@pytest.mark.parametrize("cube", [forward_only, reverse_only])
def test_one_mode_of_derivative_is_enough(cube):
    solved(
        arcjax.minimize(lambda x: jnp.sum((cube(x) - np.array([8.0, 27])) ** 2), [1.0, 1.0]), [2, 3]
    )


def test_callback_progress_and_history(capsys):
    seen = []

    def callback(iterate):
        seen.append(iterate.x)
        return iterate.step == 4

    result = arcjax.minimize(rosenbrock, START, callback=callback, progress=True, history=True)
    assert result.status == Status.STOPPED and "step 4" in capsys.readouterr().err
    close(result.history.x[1:], seen)
    close(result.history.to_dataframe()["fun"], [rosenbrock(x) for x in result.history.x])
    assert (
        "STOPPED" in repr(result)
        and "<table>" in result._repr_html_() + result.history._repr_html_()
    )


def test_an_error_in_the_callback_is_raised():
    with pytest.raises(ZeroDivisionError):
        arcjax.minimize(rosenbrock, START, callback=lambda iterate: 1 / 0)


def test_taylor_terms_match_closed_forms():
    model = arcjax.taylor(lambda x: jnp.exp(x[0] + 2 * x[1]), [0.0, 0.0], order=4)
    close(model.terms([1.0, 1.0]), [1, 3, 9 / 2, 27 / 6, 81 / 24])
    close(model([1.0, 0.0], sigma=5.0), 1 + 1 + 1 / 2 + 1 / 6 + 1 / 24 + 1)
    close(model.gradient([1.0, 0.0]), (1 + 1 + 1 / 2 + 1 / 6) * np.array([1, 2]))
    close(model.tensors()[3], np.einsum("i,j,k", *[[1, 2]] * 3))


def test_importing_changes_no_setting_and_loads_nothing_optional():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        import arcjax
        print(all(jax.config.values[name] == value for name, value in before.items()))
        print(any(name in sys.modules for name in ("optax", "matplotlib", "pandas")))
    """
    assert output_of(start_python(code)).split() == ["True", "False"]


def test_rows_that_fade_toward_a_singular_minimizer_do_not_spoil_the_scale():
    def quartic_chain(x):
        return jnp.sum((x[1:-1] + x[:-2] + x[-1]) ** 4) + (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2

    start = (-1.0) ** np.arange(1000)
    result = arcjax.minimize(quartic_chain, start, tol=1e-6, max_steps=400)
    assert result.success, result.message
    assert result.fun < 1e-5


def test_a_variable_at_zero_is_not_held_there_when_the_others_are_stationary():
    targets = np.linspace(1, 2, 500)
    start = np.append(0, np.nextafter(targets[1:], 3))
    result = arcjax.minimize(lambda x: jnp.sum(jnp.cosh(x - targets)), start, max_steps=20)
    assert result.success, result.message
    close(result.x, targets)
