"""A unit for each variable, each constraint and f, that follows the user's own choice of them."""

import jax.numpy as jnp
from jax import Array

from arcjax._src.backend.control import fori_loop
from arcjax._src.linalg import finite_or_zero, norm, quotient, typical
from arcjax._src.linalg.matrices import Matrix, Products
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds, Domain

# Variables within this factor of the typical size share its unit, as the states along a trajectory
# should. From its square on, a variable has its own size for a unit.
BAND = 10
# Times that sizes are passed on, through the constraints, to variables that are still zero.
SWEEPS = 2
# A row that is nearly flat has a unit of at least this share of its violation.
FLAT_ROW = 1e-3


def variable_units(sizes: Array) -> Array:
    """From sizes that are 0 where nothing is known."""
    middle = typical(sizes)
    distance = jnp.log(jnp.where(sizes > 0, sizes / middle, 1))
    kept = jnp.clip(2 * (jnp.abs(distance) - jnp.log(BAND)), 0, jnp.abs(distance))
    return middle * jnp.exp(jnp.sign(distance) * kept)


def filled(sizes: Array, free: Array) -> Array:
    """A free variable of no known size gets the typical one, and not that of its first values."""
    return free * jnp.where(sizes > 0, sizes, typical(free * sizes))


def first_sizes(
    x: Array,
    domain: Domain | None,
    objective: tuple[Array, Array, Matrix | None],
    values: Array,
    jacobian: Matrix,
) -> Array:
    """|x|, or where that is next to 0, the change in x that would double some function's terms.

    `objective` is f, its gradient and its Hessian, if that is at hand.
    """
    (value, gradient, hessian), precision, limit = objective, Precision.of(x), jnp.inf
    parts = value, gradient, jnp.asarray(0.0 if hessian is None else hessian.diagonal()), values
    value, gradient, bends, values = (jnp.abs(finite_or_zero(part)) for part in parts)
    if isinstance(domain, Bounds):
        limit = jnp.minimum(
            *(jnp.where(end == 0, jnp.inf, jnp.abs(end)) for end in (domain.lower, domain.upper))
        )

    # A start that f cannot tell from 0 is 0, and so is any constraint that has only its terms.
    own = norm(gradient * x)
    unseen = (own > 0) & (own <= precision.accuracy * value)
    values = jnp.where(unseen & (values <= BAND * jacobian.row_norms(x)), 0, values)

    def sweep(_: int, sizes: Array) -> Array:
        rows = quotient(1, jnp.maximum(values, jacobian.row_norms(sizes)))
        share = quotient(1, jnp.maximum(value, norm(gradient * sizes)))
        rate = jnp.maximum(jacobian.column_norms(rows), gradient * share)
        rate = jnp.maximum(rate, jnp.sqrt(bends * share))
        guess = finite_or_zero(jnp.minimum(1 / rate, limit))
        # An entry of J that is only rounding gives a guess beyond any choice of units.
        credible = guess * precision.accuracy < typical(jnp.maximum(sizes, guess))
        guess = jnp.where(credible | (gradient + bends > 0), guess, 0)
        return jnp.where(sizes > precision.half * guess, sizes, guess)

    sizes = fori_loop(0, SWEEPS, sweep, ~unseen * jnp.abs(x))
    if not isinstance(hessian, Products):
        return sizes
    # Its rows stand in for the diagonal, and their norms mean something only in the guessed sizes.
    shares = quotient(jnp.maximum(value, own), sizes * hessian.row_norms(sizes))
    return sizes * jnp.where((sizes > jnp.abs(x)) & (shares > 0), jnp.minimum(shares, 1) ** 0.5, 1)


def row_units(jacobian: Matrix, variables: Array, values: Array, shortfalls: Array) -> Array:
    """0 for a row that is flat, and 0 itself."""
    least = jnp.maximum(FLAT_ROW * jnp.abs(shortfalls), Precision.of(values).half * jnp.abs(values))
    return jnp.maximum(jacobian.row_norms(variables), least)
