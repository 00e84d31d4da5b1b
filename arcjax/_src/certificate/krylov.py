"""The search for negative curvature by Hessian products, and how many it may take."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.derivatives import magnitude
from arcjax._src.certificate.site import Site
from arcjax._src.linalg import norm, quotient
from arcjax._src.linalg.conjugate import Krylov

# All but one eigenvector in a hundred have at least this part in a vector of generic signs. So a
# smaller residual shows that no negative curvature is left to be found.
LEAST_PART = 0.01
# The search resolves any curvature that lowers f by this share over the variables' sizes.
RESOLVED_FALL = 1e-3
# It may always take products of this much cost in all, which is about a tenth of a second.
AFFORDABLE_COST = 1e8


class Budget(NamedTuple):
    search: Array  # products for negative curvature
    step: Array  # and for Newton's step
    suffices: Array  # whether a search that finds no negative curvature shows that there is none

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
        cost = site.problem.cost.total + 10 * size
        algebra = site.local.algebra
        if algebra is not None and not algebra.preconditions:
            # An iteration projects each product, and may take a step for each constraint.
            cost = cost * (1 + site.local.multipliers.size)
        affordable = min(int(AFFORDABLE_COST / cost), 100 * size)
        most = xp.maximum(spent // 4, affordable) + 3 * size
        search = xp.where(needed < most, xp.maximum(needed + 1, affordable), most)
        search = search.astype(xp.int32)
        return Budget(wanted * search, wanted * xp.maximum(4 * search, spent), needed <= most)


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
