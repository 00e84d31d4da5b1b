"""A unit for each variable, each constraint and f, that follows the user's own choice of them."""

from jax import Array

from arcjax._src.backend.control import fori_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import finite_or_zero, largest, norm, quotient, typical
from arcjax._src.linalg.matrices import Matrix, Products
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.domains import Bounds, Domain

# Variables within this factor of the typical size share its unit, as the states along a trajectory
# should. From its square on, a variable has its own size for a unit.
BAND = 10
# Times that sizes are passed on, through the constraints, to variables that are still zero. As many
# more follow in which f may give a size too.
SWEEPS = 2
# A row that is nearly flat has a unit of at least this share of its violation.
FLAT_ROW = 1e-3


def variable_units(sizes: Array) -> Array:
    """From sizes that are 0 where nothing is known."""
    middle = typical(sizes)
    distance = xp.log(xp.where(sizes > 0, sizes / middle, 1))
    kept = xp.clip(2 * (xp.abs(distance) - xp.log(BAND)), 0, xp.abs(distance))
    return middle * xp.exp(xp.sign(distance) * kept)


def filled(sizes: Array, free: Array) -> Array:
    """A free variable of no known size gets the typical one, and not that of its first values."""
    return free * xp.where(sizes > 0, sizes, typical(free * sizes))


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
    (value, gradient, hessian), precision, limit = objective, Precision.of(x), xp.inf
    parts = value, gradient, xp.asarray(0.0 if hessian is None else hessian.diagonal()), values
    value, gradient, bends, values = (xp.abs(finite_or_zero(part)) for part in parts)
    if isinstance(domain, Bounds):
        limit = xp.minimum(
            *(xp.where(end == 0, xp.inf, xp.abs(end)) for end in (domain.lower, domain.upper))
        )

    # A start that f cannot tell from 0 is 0, and so is any constraint that has only its terms.
    own = norm(gradient * x)
    unseen = (own > 0) & (own <= precision.accuracy * value)
    values = xp.where(unseen & (values <= BAND * jacobian.row_norms(x)), 0, values)
    # Data often hold rounding where 0 is meant. A bound shows that too, if nothing else does.
    distances = quotient(values, jacobian.row_norms(xp.ones_like(x)))
    farthest = xp.maximum(largest(distances), xp.max(xp.minimum(finite_or_zero(limit + 0 * x), 1)))
    values = values * (distances > precision.accuracy * farthest) + values * (distances == 0)
    in_some_row = jacobian.column_norms(xp.ones_like(values)) > 0

    def sweep(number: Array, sizes: Array) -> Array:
        rows = quotient(1, xp.maximum(values, jacobian.row_norms(sizes)))
        share = quotient(1, xp.maximum(value, norm(gradient * sizes)))
        by_rows = jacobian.column_norms(rows)
        rate = xp.maximum(by_rows, gradient * share)
        rate = xp.maximum(rate, xp.sqrt(bends * share))
        guess = finite_or_zero(xp.minimum(1 / rate, limit))
        # An entry of J that is only rounding gives a guess beyond any choice of units.
        credible = guess * precision.accuracy < typical(xp.maximum(sizes, guess))
        guess = xp.where(credible | (gradient + bends > 0), guess, 0)
        # f gives only an upper limit, which is far too high if other terms dominate it.
        is_loose = in_some_row & (by_rows == 0) & xp.any(sizes > 0)
        guess = xp.where(is_loose, xp.minimum(guess, typical(sizes) / FLAT_ROW), guess)
        guess = guess * ((by_rows > 0) | (number >= SWEEPS))
        return xp.where(sizes > precision.half * guess, sizes, guess)

    sizes = fori_loop(0, 2 * SWEEPS, sweep, ~unseen * xp.abs(x))
    if not isinstance(hessian, Products):
        return sizes
    # Its rows stand in for the diagonal, and their norms mean something only in the guessed sizes.
    shares = quotient(xp.maximum(value, own), sizes * hessian.row_norms(sizes))
    return sizes * xp.where((sizes > xp.abs(x)) & (shares > 0), xp.minimum(shares, 1) ** 0.5, 1)


def row_units(jacobian: Matrix, variables: Array, values: Array, shortfalls: Array) -> Array:
    """0 for a row that is flat, and 0 itself."""
    least = xp.maximum(FLAT_ROW * xp.abs(shortfalls), Precision.of(values).half * xp.abs(values))
    return xp.maximum(jacobian.row_norms(variables), least)
