"""A pendulum with a weak motor, as one long trajectory and as a batch of short ones."""

import jax
import jax.numpy as jnp
import numpy as np

import arcjax
from benchmarks import peers
from benchmarks.timing import race

HORIZON, MOST_TORQUE, MOST_SPEED = 5.0, 1.5, 1.0


def pendulum(nodes):
    """Each node has a torque, and the angle from the top and the speed that follow it."""
    step = HORIZON / nodes

    def cost(x, now):
        return step * jnp.sum(x.reshape(nodes, 3) ** 2 * np.array([0.1, 1, 1]))

    def dynamics(x, now):
        torque, state = x[::3], x.reshape(nodes, 3)[:, 1:]
        before = jnp.concatenate([now[None], state[:-1]])
        angle, speed = (before + state).T / 2
        return (state - before - step * jnp.stack([speed, jnp.sin(angle) + torque], 1)).ravel()

    limits = np.tile([MOST_TORQUE, np.inf, MOST_SPEED], nodes)
    return cost, dynamics, np.zeros(3 * nodes), (-limits, limits)


def planner(nodes):
    cost, dynamics, start, bounds = pendulum(nodes)
    return lambda now: arcjax.minimize(cost, start, (now,), eq=dynamics, bounds=bounds, tol=1e-8)


def _race(task, nodes, states):
    ipopt, plan = peers.staged_ipopt(*pendulum(nodes), 6, states[0]), planner(nodes)
    solvers = {
        "arcjax": jax.jit(jax.vmap(lambda now: plan(now).fun)),
        "Ipopt": lambda states: np.array([ipopt(now) for now in states]),
    }
    if len(states) == 1:
        solvers["arcjax"] = jax.jit(lambda states: plan(states[0]).fun[None])
    check = peers.staged_ipopt(*pendulum(nodes), 6, states[0])
    best = np.array([check(now) for now in states[::32]])
    race(task, solvers, states, lambda values: np.allclose(values[::32], best, 1e-5))


def trajectory():
    _race("trajectory", 1000, np.array([[2.5, 0]]))


def batched_mpc():
    _race("batched_mpc", 100, np.random.default_rng(0).uniform([-2, -0.5], [2, 0.5], (256, 2)))
