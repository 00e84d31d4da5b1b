"""How far a point is from the necessary conditions of orders 1 to 3 for a minimizer.

At third order, ∇³f must vanish where the Hessian does (Anandkumar and Ge, 2016).
"""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import arrays
from arcjax._src.backend.control import fori_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import dot, quotient, safe_norm
from arcjax._src.linalg.precision import Precision

# Any direction along which ∇³f is large will do, so its search need not converge.
POWER_ITERATIONS = 50


class Criticality(NamedTuple):
    measures: Array  # ‖∇f‖, max(0, −λ_min), and ‖∇³f‖ on the flat directions
    lowest: Array  # the eigenvector of λ_min
    flat_part: Array | None  # of ∇³f


def criticality(derivatives: tuple[Array, ...], curvature_tol: Array | float) -> Criticality:
    """From the derivatives of orders 1 and 2, or 1 to 3. One that is not finite gives NaN."""
    gradient, hessian, *third = derivatives
    values, vectors = arrays.eigh(linalg.finite_or_zero(hessian))
    slope, poison = safe_norm(gradient), xp.where(xp.isfinite(hessian).all(), 0, xp.nan)
    measures, part = [slope, xp.maximum(-values[0], 0) + poison], None
    if third:
        # Near an inflection, λ² = 2‖∇f‖‖∇³f‖. Twice that leaves a margin.
        vanishing = 2 * xp.sqrt(slope) * xp.sqrt(safe_norm(third[0].ravel()))
        rounding = Precision.of(hessian).rounding * linalg.largest(values)
        flat = vectors * (values <= xp.maximum(vanishing, xp.maximum(curvature_tol, rounding)))
        projector = linalg.matmul(flat, flat.T)
        part = xp.einsum(
            "ijk,ia,jb,kc->abc", third[0], projector, projector, projector, optimize=True
        )
        measures.append(safe_norm(part.ravel()) + poison)
    return Criticality(xp.stack(measures), vectors[:, 0], part)


def steepest_direction(tensor: Array) -> Array:
    """A unit u with a large T[u, u, u], by the shifted power method."""
    unit = lambda vector: quotient(vector, safe_norm(vector))
    tensor = quotient(tensor, safe_norm(tensor.ravel()))
    contracted = lambda u: dot(dot(tensor, u), u)
    start = unit(contracted(linalg.generic_vector(len(tensor), tensor.dtype)))
    start = xp.where(dot(contracted(start), start) < 0, -start, start)
    return fori_loop(0, POWER_ITERATIONS, lambda _, u: unit(contracted(u) + 2 * u), start)
