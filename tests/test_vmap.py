import jax
import jax.numpy as jnp
import numpy as np
from helpers import close

import arcjax
from arcjax import Status


def test_bad_values_stay_in_their_lane():
    def solve(slope, lower):
        return arcjax.minimize(lambda x: jnp.exp(x) - slope * x, 0.0, bounds=(lower, 5))

    result = jax.vmap(solve)(jnp.array([2, 2, np.nan, 2]), jnp.array([-1, 1, 0, 6.0]))
    assert result.status.tolist() == [0, 0, Status.NONFINITE, Status.INVALID_INPUT]
    close(result.x[:2], [np.log(2), 1])
    assert "2 of 4" in result.message


def test_a_batch_of_fits_taken_in_groups():
    t, data = np.arange(6.0), np.random.default_rng(0).normal(size=(301, 6))
    expected = np.polyfit(t, data.T, 1).T
    data[7, 2] = np.nan
    fits = jax.vmap(lambda y: arcjax.curve_fit(lambda t, a, b: a * t + b, t, y))(data)
    good = np.arange(301) != 7
    assert fits.status[7] == Status.INVALID_INPUT and fits.success[good].all()
    close(fits.params[good], expected[good])


def test_a_batch_of_constrained_problems():
    radii = np.linspace(0.5, 3, 9)
    result = jax.vmap(lambda r: arcjax.minimize(jnp.sum, [1.0, 0.0], ineq=lambda x: r**2 - x @ x))(
        radii
    )
    assert result.success.all()
    close(result.fun, -(2**0.5) * radii)


def test_a_batch_may_be_empty():
    solve = lambda center: arcjax.minimize(lambda x: (x - center) ** 2, 0.0).x
    assert jax.vmap(solve)(jnp.zeros(0)).shape == (0,)
