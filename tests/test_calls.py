"""A call solves the problem that it was given, and its result stays as it is."""

import functools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, solved

import arcjax
from arcjax._src.backend import checks

T = np.linspace(0, 1, 20_000)
line = lambda t, slope, offset: slope * t + offset


def aligned_buffer():
    """JAX reads an array in place if it is aligned to 64 bytes."""
    raw = np.zeros(T.size + 8)
    return raw[-raw.ctypes.data % 64 // 8 :][: T.size]


def test_a_buffer_may_be_refilled_as_soon_as_the_call_returns():
    y, fits, means = aligned_buffer(), [], []
    mean = lambda start: arcjax.minimize(lambda m: jnp.sum((y - m) ** 2), start).x
    for slope in range(10):
        y[:] = line(T, slope, 1) + np.sin(999 * T) / 100
        fits.append(arcjax.curve_fit(line, T, y))
        means.append(jax.vmap(mean)(jnp.zeros(1))[0])
    y[:] = 0
    close([fit.params[0] for fit in fits], range(10), 1e-3)
    close(means, 1 + np.arange(10) / 2, 1e-3)
    close(np.array(fits[3].interval(profile=True)), np.array(fits[3].interval()), 1e-6)


def test_bounds_that_look_like_pairs_do_not_fix_a_parameter():
    with pytest.raises(ValueError, match="`bounds`.*Box"):
        arcjax.curve_fit(line, T, 2 * T + 3, bounds=[(0, 5), (0, 10)])
    solved(arcjax.curve_fit(line, T, 2 * T + 3, bounds=[(0, 0), (5, 10)]).result, [2, 3])


def test_keep_feasible_is_refused_where_it_would_matter():
    def solve(lower):
        disk = scipy.optimize.NonlinearConstraint(lambda x: x @ x, lower, 2, keep_feasible=True)
        return arcjax.minimize(jnp.sum, [0.5, -0.5], constraints=disk)

    with pytest.raises(ValueError, match="`keep_feasible`.*`within`"):
        solve(0)
    solved(solve(2), [-1, -1])


def test_an_infinite_limit_always_holds():
    limits = np.array([1, np.inf])
    result = arcjax.minimize(lambda x: jnp.sum((x - 3) ** 2), [0, 0], ineq=lambda x: limits - x)
    solved(result, [1, 3])
    close(result.multipliers.ineq, [4, 0])


def test_an_infinite_cap_keeps_the_slope_at_zero():
    cap = np.array([5, np.inf])
    solved(arcjax.minimize(lambda x: jnp.sum((jnp.minimum(x, cap) - 3) ** 2), [0, 0]), [3, 3])


def test_a_vmapped_loop_takes_a_changed_number():
    def solve(step):
        count = lambda end: jax.lax.while_loop(lambda n: n < end, lambda n: n + step, 0.0)
        return arcjax.least_squares(lambda x: x - jax.vmap(count)(jnp.array([1.0, 7])), [0, 0])

    solved(solve(2.0), [2, 8])
    solved(solve(3.0), [3, 9])


@pytest.mark.parametrize("cosine", [lambda z: z.real / jnp.abs(z), lambda z: jnp.sign(z).real])
def test_the_pattern_of_a_complex_modulus_and_sign(cosine):
    if jax.grad(lambda a: cosine(jax.lax.complex(a, 1.0)))(1.0) == 0:
        pytest.skip("This JAX gives a complex sign no slope.")
    target = np.random.default_rng(0).uniform(2, 5, (2, 40))
    cosines = lambda x: cosine(jax.lax.complex(*x)) - 0.8
    result = arcjax.minimize(lambda x: jnp.sum((x - target) ** 2), np.ones((2, 40)), eq=cosines)
    solved(result, np.outer([0.8, 0.6], [0.8, 0.6] @ target))


def test_saving_keeps_a_link_and_a_private_mode(tmp_path):
    file, link = tmp_path / "result", tmp_path / "latest"
    file.touch(0o600)
    link.symlink_to(file)
    arcjax.save(link, arcjax.minimize(lambda x: (x - 2) ** 2, 0.0))
    assert link.is_symlink() and file.stat().st_mode & 0o777 == 0o600
    solved(arcjax.load(file), 2)


def test_errors_and_users_rules_ask_for_full_precision():
    matrix = np.random.default_rng(0).normal(size=(50, 50))
    layer = jax.custom_jvp(lambda x: matrix @ x)
    layer.defjvp(lambda x, change: (matrix @ x[0], matrix @ change[0]))
    solve = lambda x: arcjax.minimize(lambda x: jnp.sum(jnp.cosh(layer(x))), x).x
    fit = arcjax.curve_fit(line, T, np.sin(T))
    uses = lambda fit: (fit.band(T[:50]), fit.derived(jnp.exp), fit.correlation)
    for function, argument in ((solve, np.ones(50)), (uses, fit)):
        text = jax.jit(function).trace(argument).lower(lowering_platforms=("cuda",)).as_text()
        products = re.findall(r".*dot_general.*", text)
        assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    ("solve", "cure"),
    [
        (
            lambda f, x: arcjax.minimize(f, x, method=arcjax.ARC(subproblem=arcjax.Dense())),
            "Lanczos",
        ),
        (arcjax.likelihood_fit, "minimize"),
    ],
)
def test_a_matrix_is_refused_if_its_copies_would_not_fit(monkeypatch, solve, cure):
    """The matrix alone takes 3 GiB, and a solve with it 30."""
    monkeypatch.setattr(checks, "_memory_bytes", lambda: 24 * 2**30)
    with pytest.raises(ValueError, match=f"20,000 .* 30 GiB.*{cure}"):
        jax.eval_shape(lambda x: solve(lambda x: jnp.sum(jnp.cosh(x)), x), np.ones(20_000))


class Settings:
    power = 1.0


class PowerLaw:
    def __init__(self):
        self.powers = np.ones(1)
        self.unread = np.zeros(3)

    @property
    def power(self):
        return self.powers[0]

    def __call__(self, t, a):
        return a * t**self.power


POWER = 1.0


def from_a_global(t, a):
    return a * t**POWER


def test_a_stored_fit_keeps_whatever_its_model_read(monkeypatch):
    t = np.linspace(1, 4, 30)
    law, options, fits = PowerLaw(), {}, []
    for power in (1.0, 2.0):
        law.powers[0] = options["power"] = power
        monkeypatch.setattr(Settings, "power", power)
        monkeypatch.setitem(globals(), "POWER", power)
        closure = lambda t, a: a * t**power  # noqa: B023
        models = [
            closure,
            from_a_global,
            law,
            law.__call__,
            lambda t, a: from_a_global(t, a),
            lambda t, a: a * t ** options["power"],
            lambda t, a: a * t**Settings.power,
            functools.partial(lambda given, t, a: given(t, a), law),
            jax.jit(closure),
            jax.vmap(closure, (0, None)),
        ]
        y = 2 * t**power + 0.01 * np.sin(9 * t)
        fits.append([arcjax.curve_fit(model, t, y, [1.0]) for model in models])
    np.testing.assert_allclose([fit.predict([3.0])[0] for fit in fits[0]], 6, rtol=1e-2)
    np.testing.assert_allclose([fit.predict([3.0])[0] for fit in fits[1]], 18, rtol=1e-2)
    first = fits[0][0]
    np.testing.assert_allclose(first.interval(profile=True), first.interval(), rtol=1e-6)


def test_like_fits_can_be_stacked_and_pickled():
    t = np.linspace(1, 4, 30)
    fits = [arcjax.curve_fit(from_a_global, t, a * t + np.sin(t) / 1e6, [1.0]) for a in (2, 3)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    np.testing.assert_allclose(batch.predict([1.0]), [[2], [3]], rtol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fits[0])).predict([1.0]), 2, rtol=1e-5)


def test_a_function_may_use_a_ref():
    def residuals(x, shift):
        buffer = jax.new_ref(jnp.zeros(2))
        buffer[...] = x - shift
        return buffer[...]

    solve = lambda shift: arcjax.least_squares(residuals, np.zeros(2), (shift,)).x
    np.testing.assert_allclose(solve(1.0), 1)
    np.testing.assert_allclose(jax.jacrev(solve)(1.0), 1)
    np.testing.assert_allclose(jax.vmap(solve)(np.array([1.0, 2])), [[1, 1], [2, 2]])
