"""Each count equals what a counter in the user's function, or in the user's part, sees."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from counted import Counted
from helpers import close, rosenbrock

import arcjax
from arcjax import ARC, ARp, Lanczos, SSARCqK
from arcjax._src.linalg import factors

CIRCLE = {"eq": lambda x: x @ x - 2}
# The number of variables, whether Hessians are formed, and the call
SOLVES = {
    "dense": (4, True, {}),
    "dense, with a branch and the certificate": (20, True, {"tol": None}),
    "bounds": (4, True, {"bounds": (0, None)}),
    "published": (4, True, {"method": ARC.as_published(sigma0=1e-3)}),
    "matrix-free, with the certificate": (310, False, {"tol": None}),
    "matrix-free, with bounds": (4, False, {"method": ARC(subproblem=Lanczos()), "bounds": (0, 9)}),
    "published Lanczos": (4, False, {"method": ARC.as_published(subproblem=Lanczos())}),
    "shifts": (4, False, {"method": arcjax.ARCqK()}),
    "secant": (4, False, {"method": ARC(hessian=arcjax.LBFGS())}),
    "two-phase": (4, False, CIRCLE | {"method": arcjax.SSSD(), "tol": 1e-2}),
    "constrained": (4, True, CIRCLE),
    "constrained, matrix-free": (4, False, CIRCLE | {"method": SSARCqK(subproblem=Lanczos())}),
    "constrained, published": (4, False, CIRCLE | {"method": SSARCqK.as_published()}),
}


def run(size, options):
    counted = Counted(size)
    result = arcjax.minimize(counted.function, counted.start, **{"tol": 1e-6} | options)
    assert result.success
    return counted, result.stats


@pytest.mark.parametrize("size, dense, options", SOLVES.values(), ids=SOLVES)
def test_the_function_sees_each_count(size, dense, options):
    counted, stats = run(size, options)
    assert (stats.f_evals, stats.grad_evals) == (counted.points(0), counted.points(1))
    assert stats.hessian_products == len(counted.calls[2])
    assert stats.hessian_evals * size == dense * len(counted.calls[2])
    assert stats.tensor_evals == len(counted.calls[3]) == 0


@pytest.mark.parametrize("method", [ARp(3), ARp(4), ARp.as_published(3, sigma0=1e-3)])
def test_higher_derivatives_are_taken_only_at_accepted_points(method):
    counted, stats = run(3, {"method": method})
    seen = [counted.points(order) for order in (0, 1, 2, method.order)]
    assert [stats.f_evals, stats.grad_evals, stats.hessian_evals, stats.tensor_evals] == seen
    assert stats.tensor_evals < stats.f_evals


def test_matrix_free_products_of_order_3():
    counted, stats = run(3, {"method": ARp(3, subproblem=Lanczos())})
    assert stats.hessian_products == len(counted.calls[2]) and counted.calls[3]
    assert stats.hessian_evals == stats.tensor_evals == 0


def test_a_published_method_takes_no_gradient_at_a_rejected_point():
    method, start = ARC.as_published(), [-1.2, 1.0]
    history = arcjax.minimize(rosenbrock, start, method=method, tol=1e-8, history=True).history
    assert not history.accepted.all()
    close(history.stats.grad_evals, np.cumsum(history.accepted))
    close(history.stats.f_evals, np.arange(len(history.fun)) + 1)


@pytest.mark.parametrize(
    "options", [{}, {"method": ARp(3)}, {"bounds": (-2, 0.5)}, CIRCLE | {"tol": 1e-8}]
)
def test_factorizations_are_those_made(options, monkeypatch):
    made, factor = [], factors.dense_factor

    def watched(matrix):
        jax.debug.callback(made.append, matrix)
        return factor(matrix)

    monkeypatch.setattr(factors, "dense_factor", watched)
    # No other test has this function, so no compiled program is reused.
    result = arcjax.minimize(lambda x: jnp.log1p(rosenbrock(x)), [-1.2, 1.0, 0.0], **options)
    jax.effects_barrier()
    assert result.stats.factorizations == len(made) > result.stats.steps


@pytest.mark.parametrize("order", [2, 3])
def test_inner_steps_are_the_calls_of_the_subproblem_solver(order):
    calls = []

    def damped(gradient, product, sigma):
        jax.debug.callback(calls.append, gradient)
        shift = jnp.sqrt(sigma * jnp.linalg.norm(gradient)) * jnp.eye(2)
        return -jnp.linalg.solve(jax.jacfwd(product)(gradient) + shift, gradient)

    method = ARp(order, subproblem=damped)
    result = arcjax.minimize(lambda x: jnp.sum(jnp.cosh(x)), [1.0, -2.0], method=method, tol=1e-8)
    jax.effects_barrier()
    assert result.success and result.stats.inner_steps == len(calls) > result.stats.steps


def test_the_history_counts_this_call_and_the_stats_all_calls():
    first = arcjax.minimize(rosenbrock, [-1.2, 1.0], max_steps=5, history=True)
    second = arcjax.minimize(rosenbrock, [-1.2, 1.0], resume=first, history=True)
    for name, total in vars(second.stats).items():
        assert total == sum(getattr(part.history.stats, name)[-1] for part in (first, second))
    assert second.history.to_dataframe()["factorizations"].is_monotonic_increasing


def test_a_lane_counts_what_it_would_alone():
    solve = lambda x: arcjax.minimize(rosenbrock, x, method=ARp(3), tol=1e-6).stats
    starts = jnp.array([[-1.2, 1.0], [1.0, 1.01]])
    together, alone = jax.vmap(solve)(starts), solve(starts[1])
    assert {name: count[1] for name, count in vars(together).items()} == vars(alone)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_has_every_count_and_adds_to_it(version):
    stored = arcjax.load(Path(__file__).parent / "data" / f"format_{version}.npz")
    assert (stored.history.stats is None) == (stored.stats.factorizations == 0) == (version == 1)
    fun, ineq = lambda x: rosenbrock(x["p"]), lambda x: 9 - x["p"] @ x["p"]
    result = arcjax.minimize(fun, stored.x, ineq=ineq, bounds=(-2, 2), resume=stored, history=True)
    close(result.x["p"], 1)
    for name, before in vars(stored.stats).items():
        assert getattr(result.stats, name) == before + getattr(result.history.stats, name)[-1]
