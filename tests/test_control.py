"""Trajectories: float32, derivatives, batches and warm starts, beside a least-squares solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close

import arcjax

NODES, STEP = 60, 0.05
MOTION, PUSH = np.array([[1, STEP], [0, 1]]), np.array([0, STEP])


def plan(now, limit=1.0, resume=None):
    """A cart. Each row is a force, and the position and speed that follow it."""

    def dynamics(x):
        before = jnp.concatenate([now[None], x[:-1, 1:]])
        return x[:, 1:] - before @ MOTION.T.astype(x.dtype) - x[:, :1] * PUSH[None].astype(x.dtype)

    limits = jnp.array([limit, np.inf, np.inf], now.dtype)
    start = jnp.zeros((NODES, 3), now.dtype)
    return arcjax.minimize(
        lambda x: jnp.sum(x**2), start, eq=dynamics, bounds=(-limits, limits), resume=resume
    )


def best_forces(now, limit=1.0):
    """With the states eliminated, the problem is bounded linear least squares."""
    rows, offsets, response = [np.eye(NODES)], [np.zeros(NODES)], np.zeros((2, NODES))
    for unit in np.eye(NODES):
        now, response = MOTION @ now, MOTION @ response + np.outer(PUSH, unit)
        rows.append(response)
        offsets.append(now)
    system = np.vstack(rows), -np.concatenate(offsets)
    return scipy.optimize.lsq_linear(*system, (-limit, limit), "bvls", tol=1e-14).x


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 5e-3)])
def test_a_plan_and_its_gain_in_both_modes(dtype, tolerance):
    now = np.array([2.0, 0.3])
    forces = lambda now: ((result := plan(now)).x[:, 0], result)
    differences = [(best_forces(now + h) - best_forces(now - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    for mode in (jax.jacfwd, jax.jacrev):
        gain, result = jax.jit(mode(forces, has_aux=True))(now.astype(dtype))
        assert result.success, result.message
        close(result.x[:, 0], best_forces(now), tolerance)
        close(gain.T, differences, tolerance)


def test_a_batch_needs_no_host():
    states = np.random.default_rng(0).normal(size=(5, 2))
    batch = jax.jit(jax.vmap(plan))
    assert "callback" not in batch.trace(states).lower(lowering_platforms=("cuda",)).as_text()
    results = batch(states)
    assert results.success.all()
    close(results.x[..., 0], list(map(best_forces, states)), 1e-7)


def test_a_closed_loop_with_a_moving_limit_takes_few_steps():
    def tick(carry, limit):
        now, last = carry
        now = MOTION @ now + PUSH * last.x[0, 0]
        result = plan(now, limit, last)
        return (now, result), (now, result)

    now, limits = jnp.array([2.0, 0.3]), 1 + 0.2 * np.sin(np.arange(20) / 3)
    first = plan(now)
    states, results = jax.lax.scan(tick, (now, first), limits)[1]
    assert results.success.all()
    close(results.x[..., 0], list(map(best_forces, np.asarray(states), limits)), 1e-7)
    assert results.stats.steps[-1] - first.stats.steps <= 5 * len(limits)


def swing_up(nodes, dtype=np.float64, max_steps=300):
    step = 6 / nodes

    def dynamics(x):
        state, before = x[:, 1:], jnp.pad(x[:-1, 1:], ((1, 0), (0, 0)))
        angle, speed = (state + before).T / 2
        rates = jnp.stack([speed, x[:, 0] - 4 * jnp.sin(angle)], 1)
        return state - before - step * rates, state[-1] - np.array([np.pi, 0], dtype)

    effort = lambda x: step * jnp.sum(x[:, 0] ** 2)
    limits = np.array([[-3, -1, -np.inf], [3, np.inf, np.inf]], dtype)
    start = np.zeros((nodes, 3), dtype)
    return arcjax.minimize(effort, start, eq=dynamics, bounds=tuple(limits), max_steps=max_steps)


def test_a_fine_mesh_does_not_jam_at_a_bound_on_the_state():
    coarse, fine = swing_up(200), swing_up(2000)
    assert coarse.success and fine.success
    close(fine.fun, coarse.fun, 1e-2)


def test_float32_finds_the_controls_on_a_fine_mesh():
    """Each node at which the angle may touch its bound gives a minimizer, a little apart."""
    single, double = swing_up(300, np.float32), swing_up(300)
    assert single.success, single.message
    close(single.fun, double.fun, 2e-4)
    close(single.x, double.x, 5e-2)


def test_a_mesh_too_fine_for_float32_is_not_called_infeasible():
    assert swing_up(3000, np.float32, 1000).status != arcjax.Status.INFEASIBLE


def test_a_resume_after_an_infeasible_solve_finds_the_new_solution():
    def solve(level, resume=None):
        return arcjax.minimize(
            lambda x, _: x.sum(), [0.5, 0.5], (level,), ineq=lambda x, a: a - x @ x, resume=resume
        )

    failed = solve(-1.0)
    assert failed.status == arcjax.Status.INFEASIBLE
    close(solve(2.0, failed).x, [-1, -1])
