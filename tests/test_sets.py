import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import close, solved

import arcjax

CENTER = np.array([2.0, -1.0, 0.5])
distance = lambda x: jnp.sum((x - CENTER) ** 2) / 2


@pytest.mark.parametrize(
    "bounds",
    [
        (0, 1),
        ([0, 0, None], np.ones(3)),
        [(None, 1), (0, None), (0.5, 0.5)],
        arcjax.Box(0, 1),
        scipy.optimize.Bounds(0, 1),
    ],
)
def test_every_form_of_bounds(bounds):
    result = arcjax.minimize(distance, [9, 9, 9], bounds=bounds)
    solved(result, [1, 0, 0.5])
    close(result.multipliers.bounds, [-1, 1, 0])


def test_two_by_two_bounds_are_read_by_their_types():
    f = lambda x: jnp.sum(x**2)
    solved(arcjax.minimize(f, [5, 5], bounds=[(1, 2), (3, 4)]), [1, 3])
    solved(arcjax.minimize(f, [5, 5], bounds=([1, 2], [3, 4])), [1, 2])


def test_bounds_as_a_prefix_of_the_tree():
    result = arcjax.minimize(
        lambda p: distance(p["a"]) + distance(p["b"]),
        {"a": np.ones(3), "b": np.ones(3)},
        bounds=({"a": 0}, None),
    )
    close([result.x["a"], result.x["b"]], [[2, 0, 0.5], CENTER])


@jax.numpy_dtype_promotion("standard")  # which Optax's own code needs
def onto_l1_ball(x):
    return optax.projections.projection_l1_ball(x)


@pytest.mark.parametrize(
    "within, method, answer",
    [
        (arcjax.Ball(), None, CENTER / np.linalg.norm(CENTER)),
        (arcjax.Simplex(2.0), arcjax.COCARC(), [1.75, 0, 0.25]),
        (arcjax.Projection(onto_l1_ball), arcjax.ARp(3), [1, 0, 0]),
    ],
)
def test_the_nearest_point_of_each_set(within, method, answer):
    solved(arcjax.minimize(distance, [0, 1, 3], within=within, method=method), answer)


@pytest.mark.parametrize("size", [30, 300])
def test_many_bounds_change_at_once(size):
    random = np.random.default_rng(size)
    matrix, target = random.normal(size=(2 * size, size)), random.normal(size=2 * size)
    result = arcjax.minimize(
        lambda x: jnp.sum((matrix @ x - target) ** 2), np.ones(size), bounds=(0, None)
    )
    solved(result, scipy.optimize.nnls(matrix, target)[0])
    assert result.stats.steps < 20


@pytest.mark.parametrize("kind", ["box", "ball", "barrier", "targets"])
def test_no_function_is_evaluated_outside_the_set(kind):
    visited = []

    def f(x, center):
        jax.debug.callback(lambda point: visited.append(np.array(point)), x)
        return jnp.sum(jnp.cosh(x - center)) + jnp.sin(3 * x[0] * x[1])

    region = {"within": arcjax.Ball()} if kind == "ball" else {"bounds": (-1, 1)}
    if kind in ("barrier", "targets"):
        region |= {
            "eq": lambda x, _: x[0] - x[1] ** 2,
            "method": arcjax.ARpGC() if kind == "targets" else None,
        }
    solve = jax.jit(lambda start, center: arcjax.minimize(f, start, (center,), **region).status)
    for start, center in 3 * np.random.default_rng(0).normal(size=(8, 2, 3)):
        assert solve(start, center) == arcjax.Status.CONVERGED
    jax.effects_barrier()
    sizes = np.linalg.norm(visited, 2 if kind == "ball" else np.inf, axis=1)
    assert len(sizes) > 30 and sizes.max() <= 1 + (1e-15 if kind == "ball" else 0)
