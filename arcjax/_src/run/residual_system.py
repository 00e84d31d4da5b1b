"""The linear solve behind the derivative of a least-squares solution, from J and not from JᵀJ.

With the residuals as unknowns of their own, the system is

    [ S  Jᵀ ] [ dx ]   [ a ]
    [ J  −I ] [ dr ] = [ b ]

where S = Σ rᵢ∇²rᵢ. Eliminating dr gives (JᵀJ + S)·dx = a + Jᵀb, whose condition is the square of
J's. So it is written in a basis T along J's singular vectors, in which JT is well conditioned.
"""

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels import linalg
from arcjax._src.kernels.factors import singular_directions
from arcjax._src.kernels.least_norm import without_directions
from arcjax._src.kernels.linalg import Operator, gram, safe_norm
from arcjax._src.kernels.precision import Precision
from arcjax._src.parts.problem import Problem
from arcjax._src.run.tangent_system import DENSE_TANGENTS

# Beyond this many variables, the three decompositions take many seconds.
MOST_VARIABLES = 1000


def has_jacobian(problem: Problem, size: int) -> bool:
    """Whether the derivative of this problem's solution comes from its explicit Jacobian."""
    fits = size <= 8 or size <= MOST_VARIABLES and size * problem.width <= DENSE_TANGENTS
    return problem.squares and not problem.constrained and fits


def solve_by_jacobian(x: Array, precision: Precision, product: Operator, right: Array) -> Array:
    """`product` is that with the whole matrix. If it is singular, dx is the shortest."""
    size = x.size
    top, bottom = jnp.split(right, [size])
    images = linalg.as_matrix(lambda change: product(jnp.pad(change, (0, bottom.size))), x)
    second_order, rows = jnp.split(images, [size], axis=1)

    scale = jnp.hypot(safe_norm(rows), jnp.sqrt(jnp.abs(linalg.diagonal(second_order))))
    scale = jnp.where(scale > 0, scale, 1)
    scaled = rows / scale[:, None]
    curved = second_order / scale / scale[:, None]
    directions, singular = singular_directions(scaled, jnp.zeros((size, 0), x.dtype))
    # A direction counts if J resolves it, or else S does, which has only the digits of a Hessian.
    bends = jnp.abs(jnp.sum(directions * (curved @ directions), axis=0))
    noise = 4 * size * precision.rounding
    counts = (singular > precision.rank * singular[0]) | (bends > noise)
    basis = directions / jnp.where(counts, jnp.sqrt(singular**2 + bends), 1)

    projected = basis.T @ scaled
    values, vectors = linalg.eigh(gram(projected) + basis.T @ curved @ basis)
    kept = jnp.abs(values) > noise * jnp.maximum(linalg.largest(values), 1)
    in_range = without_directions(basis @ vectors / scale[:, None], ~kept)
    reduced = basis.T @ (in_range(top) / scale) + projected @ bottom
    solution = vectors @ jnp.where(kept, reduced @ vectors / values, 0 * values)
    change = in_range(basis @ solution / scale)
    return jnp.concatenate([change, solution @ projected - bottom])
