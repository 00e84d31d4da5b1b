"""The host driver beside the compiled one, and the way from the first to the second."""

import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import close, compilations, output_of, rosenbrock, solved, start_python

import arcjax
from arcjax._src.backend import blas
from arcjax._src.drivers import host, programs
from arcjax._src.tracing import numpy_rules

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.01 * np.sin(20 * T)
ON_SPHERE = {"eq": lambda x: x @ x - 2}
IN_PART = ON_SPHERE | {"ineq": lambda x: 0.9 - x[0], "bounds": (-2, 2)}


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def misfit(p):
    return decay(T, *p) - Y


def valley(method=None, **options):
    return lambda: arcjax.minimize(rosenbrock, np.full(3, 0.5), method=method, **options)


SOLVES = {
    "ARC": valley(history=True),
    "Lanczos": valley(arcjax.ARC(subproblem=arcjax.Lanczos()), bounds=(0, 0.8)),
    "as published": valley(arcjax.ARC.as_published(subproblem=arcjax.Lanczos("s")), tol=1e-8),
    "order 3": valley(arcjax.ARp(3), tol=1e-8),
    "COCARC": valley(arcjax.COCARC(), within=arcjax.Ball(), tol=1e-6),
    "ARCqK": valley(arcjax.ARCqK(), tol=1e-8),
    "SSARCqK": valley(**IN_PART),
    "SSARCqK as published": valley(arcjax.SSARCqK.as_published(), tol=1e-8, **ON_SPHERE),
    "ARpGC": valley(arcjax.ARpGC(), tol=1e-6, **ON_SPHERE),
    "ShortStepARC": valley(arcjax.ShortStepARC(), tol=1e-6, **ON_SPHERE),
    "SSSD": lambda: arcjax.minimize(jnp.sum, [0.5, 1], method=arcjax.SSSD(), tol=1e-6, **ON_SPHERE),
    "composite": lambda: arcjax.minimize_composite(None, "l1", misfit, np.ones(2), tol=1e-8),
    "curve_fit": lambda: arcjax.curve_fit(decay, T, Y, [1.0, 1], loss="huber", starts=3),
    "likelihood_fit": lambda: arcjax.likelihood_fit(
        lambda p: jnp.sum(misfit(jnp.float64(p)) ** 2), np.ones(2, np.float32)
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_drivers_agree(name):
    outputs = []
    for driver in ("host", "compiled"):
        with arcjax.driver(driver):
            outputs.append(SOLVES[name]())
    results = [getattr(output, "result", output) for output in outputs]
    assert all(result.success for result in results)
    tolerance = 1e-4 if name in ("likelihood_fit", "SSSD") else 1e-6
    close(results[0].x, results[1].x, tolerance)
    close(getattr(outputs[0], "stderr", 0), getattr(outputs[1], "stderr", 0), tolerance)
    close(results[0].stats.steps, results[1].stats.steps, 0.25)
    types = [jax.tree.map(lambda leaf: (type(leaf), leaf.dtype, leaf.ndim), o) for o in outputs]
    assert jax.tree.leaves(types[0]) == jax.tree.leaves(types[1])


def test_a_first_call_compiles_only_the_function_and_a_change_of_options_nothing():
    loss = lambda x: jnp.sum(jnp.cosh(x - 1.25))
    with compilations() as first:
        solved(arcjax.minimize(loss, np.zeros(7)), 1.25)
    with compilations() as later:
        solved(arcjax.minimize(loss, np.zeros(7), method=arcjax.ARC(sigma0=2.0), tol=1e-9), 1.25)
    assert len(first) == 1 and not later


def test_a_methods_numbers_are_data():
    method = lambda share: arcjax.ARp(1, sigma0=share, update=arcjax.ClassicSigma(shrink=share))
    solve = lambda share: arcjax.minimize(jnp.cosh, 0.1, method=method(share), history=True)
    with arcjax.driver("compiled"):
        solve(0.5)
        with compilations() as seen:
            result = solve(0.75)
    assert not seen and result.history.sigma[0] == 0.75


@pytest.mark.parametrize("leaves", [1, 80])
def test_numpy_is_not_used_where_it_disagrees_with_xla(monkeypatch, leaves):
    monkeypatch.setitem(numpy_rules._RULES, "sub", lambda _: np.add)
    total = lambda tree: sum(jnp.sum(jnp.cosh(x - 0.75)) for x in tree)
    result = arcjax.minimize(total, [np.full(11, 0.5)] * leaves)
    assert result.success
    close(result.x, 0.75)


def test_a_long_solve_goes_on_compiled_from_where_it_is(monkeypatch):
    solve = lambda: arcjax.minimize(rosenbrock, np.full(5, -1.0), history=True, tol=1e-8)
    with arcjax.driver("host"):
        expected = solve()
    monkeypatch.setattr(programs, "_programs", [])
    monkeypatch.setattr(host, "LEAST_TRIPS", 0)
    monkeypatch.setattr(host, "TRIP_SECONDS", 3e-3)
    with compilations() as seen:
        result = solve()
    assert seen and result.stats.steps == expected.stats.steps
    close(result.history.x, expected.history.x)


def test_many_calls_compile_once_and_an_unusually_long_one_still_ends(monkeypatch):
    solve = lambda start: arcjax.minimize(rosenbrock, np.full(2, start), tol=1e-8)
    solve(1.001)
    monkeypatch.setattr(programs, "CALL_SECONDS", 0.1)
    with compilations() as seen:
        results = [solve(1.001) for _ in range(30)]
    assert len(seen) == 1
    close([result.x for result in results], 1)
    monkeypatch.setattr(programs.Program, "effort_if_compiled", 12)
    solved(solve(-1.0), 1)


def test_a_users_part_sees_numbers():
    seen = []

    def update(sigma, trial):
        if not isinstance(sigma, jax.core.Tracer):
            seen.append(float(sigma.at[...].get()))
        return jnp.where(trial.accepted, sigma / 2, 2 * sigma)

    result = valley(arcjax.ARC(update=update), history=True)()
    solved(result, 1)
    close(seen[1:], result.history.sigma[:-1])


def test_a_long_solve_with_a_part_that_differentiates_soon_leaves_the_host():
    on_host = []

    def short_step(gradient, product, sigma):
        on_host.append(not isinstance(gradient, jax.core.Tracer))
        return -gradient / product(jnp.ones(1)) / 50

    method = arcjax.ARp.as_published(2, subproblem=short_step)
    result = arcjax.minimize(lambda x: (x - 1) ** 2, 0.0, method=method, tol=1e-8)
    solved(result, 1)
    assert result.stats.steps > 800 and 0 < sum(on_host) < 100


def test_blas_gets_its_threads_back_after_solves_that_overlap():
    threads = lambda: {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()}
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        first, second = blas.threads_for(3), blas.threads_for(3)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() != before
        second.__exit__(None, None, None)
        assert threads() == before


def test_data_sets_of_many_lengths_share_a_program_unless_the_model_counts_rows():
    def fits(model):
        for rows in (10, 13, 17, 22):
            fit = arcjax.curve_fit(model, T[:rows], Y[:rows], [1.0, 1.0], 0.1 + T[:rows])
            slope = np.asarray(model(T[:rows], 1.0, 0.0))
            expected, covariance = np.polyfit(slope, Y[:rows], 1, w=1 / (0.1 + T[:rows]), cov=True)
            close(fit.params, expected)
            close(fit.covariance, covariance)
            assert int(fit.dof) == rows - 2 and fit.result.residuals.shape == (rows,)

    with compilations() as seen:
        fits(lambda t, a, b: a * t**2 + b)
    assert len(seen) == 2
    fits(lambda t, a, b: a * t / len(t) + b)
    fits(lambda t, a, b: a * (t - t.mean()) + b)


@pytest.mark.parametrize("size", [2000, 200_000], ids=["on the host", "compiled"])
def test_ctrl_c_ends_a_bare_call_with_its_result(size):
    code = """
        import sys, jax.numpy as jnp, numpy as np, arcjax
        f = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
        start = np.full(int(sys.argv[1]), -1.2)
        with arcjax.driver("host" if len(start) < 10**4 else None):
            arcjax.minimize(f, start, max_steps=1)
            print(flush=True)
            result = arcjax.minimize(f, start, max_steps=10**7)
        print(arcjax.Status(int(result.status)).name, bool(result.fun < f(start)))
    """
    process = start_python(code, size)
    process.stdout.readline()
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert output_of(process).split() == ["STOPPED", "True"]


def test_ctrl_c_in_a_quick_call_ends_the_loop_around_it():
    def update(sigma, trial):
        if not isinstance(sigma, jax.core.Tracer) and trial.step_norm > 0:
            raise KeyboardInterrupt
        return sigma

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(host, "LEAST_INTERRUPTED", np.inf)
        valley(arcjax.ARC(update=update))()
