"""The linear solve behind the derivative of a least-squares solution, from J and not from JᵀJ.

With the residuals as unknowns of their own, the system is

    [ S  Aᵀ  Jᵀ ] [ dx ]   [ a ]
    [ A  0   0  ] [ dλ ] = [ c ]
    [ J  0  −I  ] [ dr ]   [ b ]

where S = Σ rᵢ∇²rᵢ, with the constraints' curvature, and A holds their active rows. Eliminating dr
gives JᵀJ + S, whose condition is the square of J's. So it is written in a basis T along J's
singular vectors, in which JT is well conditioned. A fixes the part of dx in its row space, and J
and S are taken along the rest.
"""

import jax.numpy as jnp
from jax import Array

from arcjax._src import linalg
from arcjax._src.core.problem import Problem
from arcjax._src.drivers.tangent_system import DENSE_SIZE, DENSE_TANGENTS
from arcjax._src.kkt.choice import ALWAYS_DENSE
from arcjax._src.linalg import Operator, gram, quotient, safe_norm
from arcjax._src.linalg.factors import singular_directions
from arcjax._src.linalg.least_norm import without_directions
from arcjax._src.linalg.precision import Precision

# Beyond this many variables, the three decompositions take many seconds.
MOST_VARIABLES = 1000


def has_jacobian(problem: Problem, size: int, constraints: int) -> bool:
    """Whether the derivative of this problem's solution comes from its explicit Jacobian."""
    # A larger constrained problem, such as a trajectory, has a much cheaper sparse factor.
    most = ALWAYS_DENSE if constraints else MOST_VARIABLES
    fits = size <= 8 or size <= most and size * problem.width <= DENSE_TANGENTS
    return problem.squares and fits and constraints <= DENSE_SIZE


def _unconstrained(
    curved: Array, rows: Array, scale: Array, top: Array, bottom: Array, precision: Precision
) -> tuple[Array, Array]:
    """dx and dr. S, Jᵀ and dx are for the variables times their `scale`, and a is not."""
    size = len(rows)
    directions, singular = singular_directions(rows, jnp.zeros((size, 0), rows.dtype))
    # A direction counts if J resolves it, or else S does, which has only the digits of a Hessian.
    bends = jnp.abs(jnp.sum(directions * (curved @ directions), axis=0))
    noise = 4 * size * precision.rounding
    counts = (singular > precision.rank * singular[0]) | (bends > noise)
    basis = directions / jnp.where(counts, jnp.sqrt(singular**2 + bends), 1)

    projected = basis.T @ rows
    values, vectors = linalg.eigh(gram(projected) + basis.T @ curved @ basis)
    kept = jnp.abs(values) > noise * jnp.maximum(linalg.largest(values), 1)
    in_range = without_directions(basis @ vectors / scale[:, None], ~kept)
    reduced = basis.T @ (in_range(top) / scale) + projected @ bottom
    solution = vectors @ jnp.where(kept, reduced @ vectors / values, 0 * values)
    return scale * in_range(basis @ solution / scale), solution @ projected - bottom


def solve_by_jacobian(
    units: Array, constraints: int, precision: Precision, product: Operator, right: Array
) -> Array:
    """`product` is that with the whole matrix. If it is singular, dx is the shortest."""
    size = units.size
    ends = [size, size + constraints]
    top, middle, bottom = jnp.split(right, ends)
    images = linalg.as_matrix(lambda dx: product(jnp.pad(dx, (0, right.size - size))), units)
    second_order, normals, rows = jnp.split(images, ends, axis=1)

    scale = jnp.hypot(safe_norm(rows), jnp.sqrt(jnp.abs(linalg.diagonal(second_order))))
    scale = jnp.where(scale > 0, scale, linalg.typical(scale * units) / units)
    rows /= scale[:, None]
    curved = second_order / scale / scale[:, None]
    if not constraints:
        change, residuals = _unconstrained(curved, rows, scale, top, bottom, precision)
        return jnp.concatenate([change / scale, residuals])

    normals /= scale[:, None]
    weights = quotient(1, safe_norm(normals.T))
    span, singular, mixing = jnp.linalg.svd(linalg.finite_or_zero(normals * weights), False)
    independent = singular > precision.rank * singular[0]
    span *= independent
    inverse = span @ (jnp.where(independent, 1 / singular, 0)[:, None] * mixing) * weights  # A⁺
    along = jnp.eye(size, dtype=units.dtype) - span @ span.T
    fixed = inverse @ middle
    # The row space gets residuals of its own, which hold the rest of dx out of it.
    free, residuals = _unconstrained(
        along @ curved @ along,
        jnp.concatenate([along @ rows, span], axis=1),
        scale,
        scale * (along @ (top / scale - curved @ fixed)),
        jnp.pad(bottom - fixed @ rows, (0, singular.size)),
        precision,
    )
    change = fixed + along @ free
    residuals = residuals[: bottom.size]
    multipliers = (top / scale - curved @ change - rows @ residuals) @ inverse
    return jnp.concatenate([change / scale, multipliers, residuals])
