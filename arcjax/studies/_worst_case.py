"""Functions on which each method is as slow as its bound allows (Toint's slides, 2011)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.core.algorithm import Method
from arcjax._src.methods.arp.method import ARC, ARp
from arcjax._src.subproblems.sigma import ClassicSigma

# This share of an interval at each end is exactly the knot's Taylor polynomial. With Hermite
# interpolation from knot to knot, each step would multiply a rounding error, and leave the knots.
FLAT = 0.1


@dataclasses.dataclass(frozen=True)
class WorstCase:
    """A function, and the published method that is slow on it. It needs 64-bit mode.

    Attributes:
        fun: The objective, as plain JAX. It is built for a given number of steps from `x0`.
        x0: The start.
        method: The method whose iterates are the function's knots.
        exponent: The theory's: reaching ‖∇f‖ ≤ ε takes about ε^(−exponent) evaluations.
    """

    fun: Callable[[Any], Array]
    x0: Any
    method: Method
    exponent: float


def _derivatives(degree: int, count: int, t: float) -> np.ndarray:
    """Row j holds the j-th derivatives of 1, t, …, t^degree."""
    return np.array(
        [[math.perm(i, j) * t ** max(i - j, 0) for i in range(degree + 1)] for j in range(count)]
    )


def _interpolant(
    steps: np.ndarray, falls: np.ndarray, *derivatives: np.ndarray
) -> Callable[[Array], Array]:
    """The function with these derivatives at knots `steps` apart, falling by `falls` between."""
    count, width = len(derivatives) + 1, steps[:-1, None]
    degree, orders = 2 * count - 1, np.arange(count)
    taylor = np.stack([0 * steps, *derivatives], axis=1) / [math.factorial(j) for j in orders]
    # Each piece is a polynomial in t, the share of its interval, less the value at its left knot.
    left, right = taylor[:-1] * width**orders, taylor[1:] * width**orders
    right[:, 0] = -falls[:-1]
    near, far = (_derivatives(count - 1, count, t) for t in (FLAT, -FLAT))
    ends = np.concatenate([_derivatives(degree, count, t) for t in (FLAT, 1 - FLAT)])
    middle = np.linalg.solve(ends, np.concatenate([near @ left.T, far @ right.T])).T
    pieces = np.stack(
        [np.pad(left, ((0, 0), (0, count))), middle, np.pad(right, ((0, 0), (0, count)))], axis=1
    )
    knots, levels = np.cumsum(np.r_[0, steps[:-2]]), np.cumsum(falls[::-1])[::-1]
    tables = jax.tree.map(jnp.asarray, (knots, steps, levels, pieces))

    def function(x: Array) -> Array:
        knots, steps, levels, pieces = tables
        k = jnp.maximum(jnp.searchsorted(knots, x, side="right") - 1, 0)
        t = (x - knots[k]) / steps[k]
        piece = (t > FLAT).astype(int) + (t > 1 - FLAT).astype(int)
        return levels[k] + jnp.polyval(pieces[k, piece, ::-1], jnp.where(piece == 2, t - 1, t))

    return function


def _shrinking(steps: int, power: float) -> np.ndarray:
    checks.whole_number("steps", steps, 2)
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        raise ValueError(
            'The worst-case functions need doubles; call jax.config.update("jax_enable_x64", True).'
        )
    return np.arange(1.0, steps + 3) ** -power


def _slow_gradient(steps: int, eta: float) -> Callable[[Array], Array]:
    lengths = _shrinking(steps, 1 / 2 + eta)
    return _interpolant(lengths, lengths**2 / 2, -lengths, np.ones_like(lengths))


def slow_steepest_descent(steps: int = 20_000, eta: float = 1e-4) -> WorstCase:
    """Steepest descent with unit steps has |g_k| = (k + 1)^(−1/2 − η) on this function."""
    return WorstCase(_slow_gradient(steps, eta), 0.0, ARp.as_published(1), 2.0)


def _newton_step(gradient: Array, product: Callable[[Array], Array], sigma: Array) -> Array:
    return -jnp.linalg.solve(jax.jacfwd(product)(gradient), gradient)


def slow_newton(steps: int = 20_000, eta: float = 1e-4) -> WorstCase:
    """A function of two variables on which Newton's method is as slow as steepest descent."""
    first, bends = _slow_gradient(steps, eta), _shrinking(steps, 2)
    second = _interpolant(np.ones_like(bends), bends / 2, -bends, bends)
    method = ARp.as_published(2, subproblem=_newton_step)
    return WorstCase(lambda x: first(x[0]) + second(x[1]), np.zeros(2), method, 2.0)


def _slow_regularized(order: int, power: float, steps: int, eta: float) -> Callable[[Array], Array]:
    lengths = _shrinking(steps, 1 / power + eta)
    falls = (power - 1) / power * lengths**power
    return _interpolant(lengths, falls, -(lengths ** (power - 1)), *[0 * lengths] * (order - 1))


def slow_holder(beta: float = 0.5, steps: int = 20_000, eta: float = 1e-4) -> WorstCase:
    """A function with a β-Hölder Hessian, for the second-order method whose shift is λ = ‖s‖^β.

    That is `ARp` with `power` 2 + β and σ = 1. It has |g_k| = (k + 1)^(−(1 + β)(1/(2 + β) + η)), so
    the exponent (2 + β)/(1 + β) runs from Newton's 2 at β → 0 to ARC's 3/2 at β = 1.
    """
    checks.between("beta", beta, 0, 1 + 1e-15)
    method = ARp.as_published(2, theta=1e-10, power=2 + beta, update=ClassicSigma(shrink=1.0))
    return WorstCase(
        _slow_regularized(2, 2 + beta, steps, eta), 0.0, method, (2 + beta) / (1 + beta)
    )


def slow_arc(order: int = 2, steps: int = 20_000, eta: float = 1e-4) -> WorstCase:
    """`ARp(order)` with σ = 1 has |g_k| = (k + 1)^(−p/(p + 1) − pη) on this function.

    The slides give order 2. For any p, the derivatives of orders 2 to p vanish at each iterate.
    """
    checks.whole_number("order", order, 2)
    function = _slow_regularized(order, order + 1, steps, eta)
    steady = ClassicSigma(shrink=1.0)
    method = (
        ARC.as_published(update=steady)
        if order == 2
        else ARp.as_published(order, theta=1e-10, update=steady)
    )
    return WorstCase(function, 0.0, method, (order + 1) / order)
