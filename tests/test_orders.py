"""What the default does from order 3, against polynomials' roots."""

import jax.numpy as jnp
import pytest
from helpers import close
from numpy.polynomial import Polynomial

import arcjax
from arcjax import ARp


def least_positive_root(polynomial):
    return min(root.real for root in polynomial.roots() if root.imag == 0 and root.real > 0)


def test_a_transient_minimizer_costs_no_evaluation():
    def first_step(method):
        ramp = lambda x: jnp.exp(-x) + 0.45 * x
        return arcjax.minimize(ramp, 0.0, method=method, max_steps=1, history=True).history

    model_slope = lambda sigma: Polynomial([-0.55, 1, -0.5, sigma])
    published = first_step(ARp.as_published(3, theta=1e-9, sigma0=0.02))
    assert not published.accepted[1]
    close(published.step_norm[1], least_positive_root(model_slope(0.02)), 1e-6)  # about 23

    default = first_step(ARp(3, sigma0=0.02, scaling="euclidean"))
    assert default.accepted[1] and default.stats.f_evals[1] == 2
    close(default.sigma[0], 0.06)
    close(default.x[1], least_positive_root(model_slope(0.06)), 1e-3)  # about 0.9


@pytest.mark.parametrize("terms", [[0, -4, 1, 0.5], [0, -4, -1, 0.5, 0.9]])
@pytest.mark.usefixtures("standard_promotion")
def test_after_a_failure_sigma_aims_at_a_good_step_on_the_whole_polynomial(terms):
    taylor, order, error = Polynomial(terms), len(terms) - 1, 30.0
    predicted = -taylor(1)
    judged = 1 - error / predicted, False, predicted - error, predicted, terms[1], 1.0
    trial = arcjax.Trial(*map(jnp.asarray, judged), order, terms=jnp.array(terms))
    sigma = float(arcjax.InterpolatedSigma()(jnp.asarray(-taylor.deriv()(1)), trial))

    step = least_positive_root(taylor.deriv() + sigma * Polynomial.basis(order))
    ratio = lambda fraction: 1 + error * fraction ** (order + 1) / taylor(fraction)
    assert ratio(step) >= 0.8 > ratio(step + 1 / 32)
