"""The Lanczos recurrence, and a basis of it kept within a memory budget."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.arrays import overwritten, replaced
from arcjax._src.backend.control import cond, fori_loop, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import Operator, dot, finite_or_zero, identity, quotient


class Recurrence(NamedTuple):
    """A symmetric operator H, an inverse metric M⁻¹, and a projector onto a subspace."""

    product: Operator
    precondition: Operator = identity
    restrict: Operator = identity

    def norm(self, vector: Array) -> Array:
        """0 unless it is finite."""
        return finite_or_zero(xp.sqrt(xp.maximum(dot(vector, self.precondition(vector)), 0)))

    def normalize(self, vector: Array) -> tuple[Array, Array]:
        size = self.norm(vector)
        return xp.where(size > 0, vector * quotient(1, size), 0), size

    def image(
        self, previous: Array, current: Array, beta: Array, inverse: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Hv − β·`previous`, and α, for the vector v = `current`·`inverse`."""
        direction = self.precondition(current)
        image = self.product(direction * inverse) - beta * previous
        return image, finite_or_zero(dot(direction, image) * inverse)

    def advance(self, previous: Array, current: Array, beta: Array) -> tuple[Array, Array, Array]:
        """The next vector, α and the next β. A product that is not finite counts as zero."""
        image, alpha = self.image(previous, current, beta)
        # Restricting last also removes what rounding put outside the subspace earlier.
        following, beta = self.normalize(self.restrict(image - alpha * current))
        return following, alpha, beta


class Basis(NamedTuple):
    """`size` steps of the recurrence: the tridiagonal T, and as many vectors as fit."""

    size: Array
    alphas: Array
    betas: Array  # betas[0] is the start's norm; betas[i] couples vectors i − 1 and i
    vectors: Array
    previous: Array
    current: Array


def empty_basis(like: Array, longest: int, kept: int) -> Basis:
    alphas = xp.zeros(longest + 1, like.dtype)
    zero = xp.zeros_like(like)
    # The spare last row takes the writes that come once the others are full.
    vectors = xp.zeros((kept + 1, like.size), like.dtype)
    return Basis(xp.int32(0), alphas, xp.zeros_like(alphas), vectors, zero, zero)


def restart(basis: Basis, recurrence: Recurrence, start: Array, keep: Array) -> Basis:
    """Begin again from `start`, except where `keep` holds."""
    current, size = recurrence.normalize(start)
    return basis._replace(
        size=xp.where(keep, basis.size, 0),
        betas=replaced(basis.betas, 0, xp.where(keep, basis.betas[0], size)),
        previous=xp.where(keep, basis.previous, 0),
        current=xp.where(keep, basis.current, current),
    )


def extend(basis: Basis, recurrence: Recurrence) -> Basis:
    k, current = basis.size, basis.current
    following, alpha, beta = recurrence.advance(basis.previous, current, basis.betas[k])
    return Basis(
        k + 1,
        overwritten(basis.alphas, k, alpha),
        overwritten(basis.betas, k + 1, beta),
        overwritten(basis.vectors, k, current),
        current,
        following,
    )


def combine(
    basis: Basis, recurrence: Recurrence, weights: Array, count: Array
) -> tuple[Array, Array]:
    """The sum of the first `count` vectors with these weights, and the products it took.

    Vectors past the budget are rebuilt from the last two that were kept.
    """
    kept = basis.vectors.shape[0] - 1
    total = fori_loop(
        0,
        xp.minimum(count, kept),
        lambda i, total: total + weights[i] * basis.vectors[i],
        xp.zeros_like(basis.current),
    )
    if kept < basis.alphas.size - 1:

        def rebuild(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            i, previous, current, total = carry
            following, _, _ = recurrence.advance(previous, current, basis.betas[i - 1])
            return i + 1, current, following, total + weights[i] * following

        def second_pass() -> Array:
            start = xp.int32(kept), basis.vectors[kept - 2], basis.vectors[kept - 1], total
            return while_loop(lambda carry: carry[0] < count, rebuild, start)[3]

        total = cond(count > kept, second_pass, lambda: total)
    return recurrence.precondition(total), xp.maximum(count - kept, 0)
