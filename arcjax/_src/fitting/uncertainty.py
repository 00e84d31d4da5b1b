"""The covariance of fitted parameters, and quantiles for intervals."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from arcjax._src import linalg
from arcjax._src.api.flatten import Flattened
from arcjax._src.backend import arrays, meshes
from arcjax._src.backend.config import own_modes
from arcjax._src.backend.control import cond, fori_loop
from arcjax._src.backend.namespace import running, xp
from arcjax._src.linalg import gram, quotient, safe_norm
from arcjax._src.linalg.factors import singular_directions
from arcjax._src.linalg.precision import Precision
from arcjax._src.tracing.variables import Layout

# Beyond so many degrees of freedom, two terms of a series give Student's quantile to seven digits.
MANY_DEGREES = 200
# An error that the blind directions add is ignored below this share of the rest: 1% in variance.
HIDDEN_SHARE = 0.1


def root_of(squares: Array) -> Array:
    """The square root, with the derivative 0 at 0."""
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def length(vectors: Array) -> Array:
    """The norm along the last axis, in any range, with the derivative 0 at 0."""
    unit = linalg.power_of_two(arrays.stop_gradient(xp.max(xp.abs(vectors), -1, initial=0)))
    return unit * root_of(xp.sum((vectors / unit[..., None]) ** 2, -1))


class Spread(NamedTuple):
    """What the data say about the parameters."""

    # In the variables scale·x, for errors of unit variance:
    root: Array  # root·rootᵀ is the covariance along the directions that the data determine
    blind: Array  # its orthonormal columns span the other directions
    faint: Array  # the most that the root of the curvature can be along each of those
    scale: Array
    rank: Array
    # The errors' standard deviation, and its estimate's degrees of freedom: infinite if known.
    deviation: Any = 1.0
    dof: Any = xp.inf
    scatter: Any = 1.0  # that of a new measurement, which differs from it under a robust loss
    misfit: Any = 0.0  # √χ²

    def undetermined(self, gradients: Array) -> Array:
        """Whether the data leave the quantities with these gradients open."""
        threshold, scaled = Precision.of(self.root).stationarity, gradients / self.scale
        moves = lambda directions: safe_norm(scaled @ directions) > threshold * safe_norm(scaled)
        # A small part along a blind direction still matters if that direction is far weaker.
        hidden = safe_norm(scaled @ (self.blind / self.faint))
        matters = hidden > HIDDEN_SHARE * safe_norm(scaled @ self.root)
        return moves(self.blind) | matters | ((self.dof <= 0) & moves(self.root))

    def errors(self, gradients: Array) -> Array:
        """The standard errors of the quantities with these gradients."""
        errors = self.deviation * length(gradients / self.scale @ self.root)
        return xp.where(self.undetermined(gradients), xp.inf, errors)

    def covariance(self, free: Array) -> tuple[Array, Array]:
        """With the standard errors, which may be in the dtype's range where variances are not."""
        unknown = self.undetermined(xp.diag(self.scale)) & free
        unit, sizes = gram(self.root), self.deviation / self.scale
        unbounded = (unknown | unknown[:, None]) & free & free[:, None]
        return (
            xp.where(unbounded, xp.inf, sizes * unit * sizes[:, None]),
            xp.where(unknown, xp.inf, sizes * root_of(xp.diagonal(unit))),
        )

    def correlation(self) -> Array:
        lengths, unknown = length(self.root), self.undetermined(xp.diag(self.scale))
        matrix = gram(self.root / xp.where(lengths > 0, lengths, 1)[:, None])
        matrix = xp.where(unknown | unknown[:, None], xp.nan, matrix)
        return xp.where(xp.eye(len(matrix), dtype=bool), 1, matrix)

    def quantile(self, level: Any) -> Array:
        """The number of standard errors within which the truth lies with this probability."""
        dof = xp.asarray(self.dof, self.root.dtype)
        return student_quantile(xp.asarray(level, dof.dtype), xp.where(dof > 0, dof, 1))


class Freedom(NamedTuple):
    """The directions in which a fit could move."""

    free: Array  # the entries that are not fixed
    normals: Array | None  # of the equalities

    @staticmethod
    def of(flat: Flattened, x: Array) -> "Freedom":
        box = flat.region.box
        free = xp.ones(x.size, bool) if box is None else box.lower < box.upper
        normals = []
        if flat.problem.eq is not None:
            oracle = dataclasses.replace(flat.problem.oracle, ineq=None)
            normals.append(arrays.stop_gradient(oracle.constraint_jacobian(x, True)).entries)
        if flat.region.kind == "simplex":
            normals.append(xp.ones((1, x.size), x.dtype))
        return Freedom(free, xp.concatenate(normals) if normals else None)

    def projector(self, scale: Array) -> Array:
        allowed = xp.diag(self.free.astype(scale.dtype))
        if self.normals is None:
            return allowed
        normals = self.free * self.normals / scale
        normals = quotient(normals, safe_norm(normals)[:, None])
        return allowed - arrays.pinv(normals) @ normals


def _spread(
    directions: Array, sizes: Array, kept: Array, allowed: Array, scale: Array, noise: Array
) -> Spread:
    """From a root of the curvature, which is 1 along each direction that is not `allowed`.

    A size below the `noise` cannot be told from it.
    """
    directions = allowed @ directions
    rank = xp.sum(kept) - len(scale) + xp.round(xp.trace(allowed))
    root = xp.where(kept, directions / sizes, 0)
    return Spread(root, directions * ~kept, xp.maximum(sizes, noise), scale, rank.astype(xp.int32))


def from_jacobian(columns: Array, freedom: Freedom, precision: Precision) -> Spread:
    """From Jᵀ, without the digits that JᵀJ would lose."""
    frozen = arrays.stop_gradient(columns)
    scale = safe_norm(frozen)
    scale = xp.where(scale > 0, scale, 1)
    allowed = freedom.projector(scale)
    rows = allowed @ (frozen / scale[:, None])

    others = xp.eye(len(scale), dtype=scale.dtype) - allowed
    directions, singular = singular_directions(rows, others)
    kept = singular > precision.rank * singular[0]
    noise = precision.projection * xp.maximum(singular[0], 1)
    spread = _spread(directions, singular, kept, allowed, scale, noise)
    return _following(spread, gram(spread.root.T @ (columns / scale[:, None])))


def from_hessian(hessian: Array, freedom: Freedom, precision: Precision) -> Spread:
    """From that of a negative log-likelihood. Where it does not curve up, nothing is determined."""
    frozen = linalg.finite_or_zero(arrays.stop_gradient(hessian))
    scale = xp.sqrt(xp.abs(xp.diagonal(frozen)))
    scale = xp.where(scale > 0, scale, 1)
    allowed, scaled = freedom.projector(scale), lambda matrix: matrix / scale / scale[:, None]
    others = xp.eye(len(scale), dtype=scale.dtype) - allowed
    values, vectors = linalg.eigh(allowed @ scaled(frozen) @ allowed + others)
    kept = values > precision.projection * xp.maximum(values[-1], 1)
    noise = xp.sqrt(precision.rounding * xp.maximum(values[-1], 1))
    spread = _spread(vectors, xp.sqrt(xp.abs(values)), kept, allowed, scale, noise)
    both_free = freedom.free & freedom.free[:, None]
    return _following(spread, spread.root.T @ scaled(xp.where(both_free, hessian, 0)) @ spread.root)


def beside_bounds(hessian: Array, forces: Array, freedom: Freedom, precision: Precision) -> Array:
    """A Hessian for the errors of a fit that bounds hold back with these `forces`.

    A likelihood need not curve up beyond a bound, and that must not cost the other parameters
    their errors. With those at their best, −log L rises as g·d + h·d²/2 at a distance d from the
    bound, where g is the force and h the Schur complement. The curvature becomes g² + max(h, 0),
    so that the held parameter's own error is about the distance over which L falls by a factor e.
    """
    hessian = linalg.finite_or_zero(hessian)
    held = freedom.free & (forces != 0)
    others = from_hessian(hessian, freedom._replace(free=freedom.free & ~held), precision)
    scale = others.scale
    coupling = xp.where(held[:, None] & freedom.free, hessian / scale / scale[:, None], 0)
    complement = coupling * held - gram(coupling @ others.root)
    values, vectors = linalg.eigh(arrays.stop_gradient(complement))
    downward = gram(vectors * (values < 0))
    added = xp.diag(held * (forces / scale) ** 2) - downward @ complement @ downward
    return hessian + scale[:, None] * added * scale


def _following(spread: Spread, curvature: Array) -> Spread:
    """With the derivative of an inverse, since that of eigenvectors can be infinite.

    `curvature` is in the basis of `spread.root`, where its value is the identity.
    """
    if running.host is not None:
        return spread
    return spread._replace(root=_renormalized(spread.root, curvature)[0])


@jax.custom_jvp
def _renormalized(root: Array, curvature: Array) -> tuple[Array, Array]:
    """root·W and W, for a W with WWᵀ = curvature⁻¹."""
    eye = xp.eye(len(curvature), dtype=root.dtype)
    # Within `shard_map`, each output must differ between devices wherever its tangent does.
    return meshes.varying(meshes.varying_axes((root, curvature)), (root, eye))


@_renormalized.defjvp
@own_modes()
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    root, factor = _renormalized(*primals)
    change = factor.T @ tangents[1] @ factor / -2
    return (root, factor), (root @ change, factor @ change)


def fields(variables: Layout, spread: Spread, freedom: Freedom) -> dict[str, Any]:
    """Those of an `Estimate` that hold its uncertainty."""
    numbers = ("deviation", "dof", "scatter", "misfit")
    spread = spread._replace(
        **{n: xp.asarray(getattr(spread, n), variables.dtype) for n in numbers}
    )
    covariance, stderr = spread.covariance(freedom.free)
    stderr = variables.unflatten(stderr, others=False)
    return {"stderr": stderr, "covariance": covariance, "rank": spread.rank, "_spread": spread}


def student_quantile(level: Array, dof: Array) -> Array:
    """The t with P(|T| ≤ t) = level. An infinite `dof` gives the normal's."""
    normal = arrays.special().ndtri((1 + level) / 2)
    few = xp.minimum(dof, MANY_DEGREES)

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bracket) / 2
        tails = arrays.special().betainc(few / 2, 0.5, few / (few + xp.exp(2 * middle)))
        short = tails > 1 - level
        return xp.where(short, middle, bracket[0]), xp.where(short, bracket[1], middle)

    exact = lambda: xp.exp(fori_loop(0, 50, bisect, (0 * normal - 20, 0 * normal + 20))[0])
    # Abramowitz and Stegun, 26.7.5
    first, second = (normal**2 + 1) / 4, (5 * normal**4 + 16 * normal**2 + 3) / 96
    return cond(dof > few, lambda: normal * (1 + first / dof + second / dof**2), exact)
