"""Huber's covariance of an M-estimator, in NumPy, for the decay that the tests of fits share."""

import numpy as np

# ρ′ and ρ″ of each loss, as functions of z = r²
SLOPES = {
    "soft_l1": lambda z: ((1 + z) ** -0.5, -((1 + z) ** -1.5) / 2),
    "huber": lambda z: (np.minimum(z**-0.5, 1), (z > 1) * z**-1.5 / -2),
    "cauchy": lambda z: (1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
    "welsch": lambda z: (np.exp(-z / 2), -np.exp(-z / 2) / 2),
}


def decay_covariance(t, y, params, loss, scale):
    """For y = height·exp(−rate·t). The other rows make up for those with ψ′ < 0."""
    height, rate = params
    jacobian = np.exp(-rate * t)[:, None] * np.c_[np.ones_like(t), -height * t]
    residuals = height * jacobian[:, 0] - y
    first, second = SLOPES[loss](z := (residuals / scale) ** 2)
    slopes, bends = first * residuals, first + 2 * z * second
    weights = np.maximum(bends, 0) * bends.mean() / np.maximum(bends, 0).mean()
    correction = 1 + 2 / t.size * bends.var() / bends.mean() ** 2
    factor = correction * slopes @ slopes / (t.size - 2) / bends.mean()
    return factor * np.linalg.inv(jacobian.T * weights @ jacobian)
