"""`bounds` together with `within`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close, solved

import arcjax
from arcjax._src.sets import convex, intersections
from arcjax._src.sets.domains import Bounds

LOWER, UPPER = np.array([-1, 0.1, -np.inf, 0.2, -0.3]), np.array([0.3, 0.6, 0.4, 0.2, np.inf])
BALL = {"type": "ineq", "fun": lambda x: 0.83**2 - np.sum((x - 0.05) ** 2)}
SIMPLEX = [{"type": "eq", "fun": lambda x: x.sum() - 0.83}, {"type": "ineq", "fun": lambda x: x}]
SETS = {
    "ball": (lambda x, box, size: intersections.on_ball(x, box, 0.05 + 0 * x, size), BALL),
    "simplex": (intersections.on_simplex, SIMPLEX),
    "any": (
        lambda x, box, size: intersections.on_any(
            x, box, lambda y: convex.project_on_ball(y, 0.05, size)
        ),
        BALL,
    ),
}


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.usefixtures("standard_promotion")
def test_projections_and_their_derivatives(kind):
    onto, constraints = SETS[kind]
    project = jax.jit(lambda z: onto(z[:5], Bounds(LOWER + z[5], UPPER + z[5]), z[6]))
    slopes = jax.jit(jax.jacfwd(project))
    for x in np.random.default_rng(0).normal(size=(30, 5)) * np.logspace(-1, 0.5, 30)[:, None]:
        nearest = scipy.optimize.minimize(
            lambda y, x=x: np.sum((y - x) ** 2),
            x,
            jac=lambda y, x=x: 2 * (y - x),
            bounds=scipy.optimize.Bounds(LOWER, UPPER),
            constraints=constraints,
            tol=1e-13,
        )
        z = np.append(x, [0, 0.83])
        close(project(z), nearest.x, 1e-5)
        differences = [(project(z + h) - project(z - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
        close(slopes(z).T, differences, 1e-4)


@pytest.mark.parametrize(
    ("within", "expected"),
    [
        (arcjax.Simplex(), [0.5, 0.5, 0]),
        (arcjax.Ball(0.75), [0.5, 0.5, -0.25]),
        (arcjax.Projection(lambda x: convex.project_on_ball(x, 0, 0.75)), [0.5, 0.5, -0.25]),
        (arcjax.Box(0, [1, 0.25, 1]), [0.5, 0.25, 0]),
    ],
)
def test_a_solve_and_its_gradient_in_both(within, expected):
    def solve(cap):
        distance = lambda x: jnp.sum((x - np.array([5.0, 4, -1])) ** 2)
        result = arcjax.minimize(distance, np.zeros(3), bounds=(None, cap), within=within)
        return result.x[0], result

    slope, result = jax.grad(solve, has_aux=True)(0.5)
    solved(result, expected)
    close(slope, 1)


@pytest.mark.parametrize("within", [arcjax.Simplex(), arcjax.Ball()])
def test_sets_that_do_not_meet(within):
    result = arcjax.minimize(jnp.sum, np.zeros(3), bounds=(1, 2), within=within)
    assert result.status == arcjax.Status.INVALID_INPUT and "`within`" in result.message
