"""Conjugate gradients on a Hessian that is known only by products, and how many they may take."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import magnitude
from arcjax._src.certificate.site import Site
from arcjax._src.linalg import Operator, dot, norm, quotient

# All but one eigenvector in a hundred have at least this part in a vector of generic signs. So a
# smaller residual shows that no negative curvature is left to be found.
LEAST_PART = 0.01
# The search resolves any curvature that lowers f by this share over the variables' sizes.
RESOLVED_FALL = 1e-3
# It may always take products of this much cost in all, which is about a tenth of a second.
AFFORDABLE_COST = 1e8


class Budget(NamedTuple):
    products: Array
    suffices: Array  # whether so many, if they find no negative curvature, show that there is none

    @staticmethod
    def of(site: Site, spent: Array, wanted: Array) -> "Budget":
        """For a solve that has `spent` so many products itself. It is 0 unless `wanted`.

        After k products, an eigenvalue that has not shown is above about −(2/k)² of the largest
        (Kuczyński and Woźniakowski, 1992). Over the variables' sizes, it then lowers f by at most
        (2/k)²·Σ|Hᵢᵢ|sizeᵢ². Exact arithmetic would need at most n, and 3n allows for rounding.
        """
        size = site.x.size
        terms = magnitude(site.local, site.sizes)
        resolved = RESOLVED_FALL * site.height + site.rounding
        needed = 2 * xp.sqrt(terms / resolved)
        if site.problem.nonnegative:
            # An f that cannot pass 0 has no more than its own value left to lose.
            needed = xp.where(site.value <= resolved, 0, needed)
        # A product also takes about ten passes over a vector.
        affordable = int(AFFORDABLE_COST / (site.problem.cost.total + 10 * size))
        allowed = xp.maximum(spent // 4, min(affordable, 100 * size))
        algebra = site.local.algebra
        if algebra is not None and not algebra.preconditions:
            # Each product is projected by an iteration, which may cost as much as a thousand.
            allowed = 0 * allowed
        most = allowed + 3 * size
        products = xp.where(needed < most, xp.maximum(needed + 1, allowed), most)
        return Budget(wanted * products.astype(xp.int32), needed <= most)


class Krylov(NamedTuple):
    products: Array
    solution: Array
    residual: Array
    direction: Array  # the last one, which has negative curvature unless the matrix is `definite`
    square: Array  # of the residual
    energy: Array  # its product with its preconditioned self
    curvature: Array  # along that direction

    @property
    def definite(self) -> Array:
        return self.curvature > 0

    @staticmethod
    def starting(right: Array) -> "Krylov":
        square = dot(right, right)
        one = xp.ones_like(square)
        return Krylov(xp.int32(0), 0 * right, right, 0 * right, square, one, one)


def conjugate_gradients(
    product: Operator,
    right: Array,
    target: Array,
    most: Array,
    restrict: Operator,
    precondition: Operator | None,
) -> Krylov:
    """It ends once the residual's square is at most `target`, or after `most` products."""

    def advance(last: Krylov) -> Krylov:
        descent = last.residual if precondition is None else precondition(last.residual)
        energy = last.square if precondition is None else dot(descent, last.residual)
        direction = descent + energy / last.energy * last.direction
        image = product(direction)
        curvature = dot(direction, image)
        length = quotient(energy, curvature)
        residual = restrict(last.residual - length * image)
        solution = last.solution + length * direction
        square = dot(residual, residual)
        return Krylov(last.products + 1, solution, residual, direction, square, energy, curvature)

    start = Krylov.starting(restrict(right))
    going = lambda last: last.definite & (last.square > target) & (last.products < most)
    return while_loop(going, advance, start)


class Softest(NamedTuple):
    products: Array
    going: Array
    shift: Array
    vector: Array
    indefinite: Array
    converged: Array


def softest(solve: Callable[[Array, Array, Array], Krylov], generic: Array, most: Array) -> Softest:
    """H⁻¹ times the generic vector, or a direction of negative curvature.

    `solve` takes a further shift, a right side and a target. The first such direction is barely
    negative. So it is the right side of the next solve, whose shift is four times its curvature,
    until a solve ends with none.
    """
    target = xp.full((), LEAST_PART**2, generic.dtype)

    def advance(last: Softest) -> Softest:
        end = solve(last.shift, last.vector, target)
        length = norm(end.direction)
        shift = 4 * (last.shift - quotient(end.curvature, length**2))
        vector = xp.where(end.definite, end.solution, quotient(end.direction, length))
        count = last.products + end.products
        going = ~end.definite & (count < 2 * most) & (shift > 0)
        indefinite = last.indefinite | ~end.definite
        return Softest(count, going, shift, vector, indefinite, end.square <= target)

    no = xp.array(False)
    start = Softest(xp.int32(0), ~no, 0 * target, generic, no, no)
    return while_loop(lambda last: last.going, advance, start)
