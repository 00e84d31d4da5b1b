"""The cheapest way to a step, from the problem's sizes and patterns."""

import math
import weakref
from collections.abc import Callable
from typing import Any

from jax import Array

from arcjax._src.backend import checks
from arcjax._src.core.problem import Problem
from arcjax._src.kkt.banded import Band, Variables
from arcjax._src.kkt.base import Algebra
from arcjax._src.kkt.colouring import Colouring
from arcjax._src.kkt.dense import DenseAlgebra, Densified
from arcjax._src.kkt.general import General
from arcjax._src.kkt.products import MatrixFree
from arcjax._src.kkt.sparse import Elimination, SparseAlgebra
from arcjax._src.linalg.precision import is_narrow

# Up to this many variables a dense factor costs too little to look for a pattern.
ALWAYS_DENSE = 64
# Up to this many it beats products. Beyond, it does so only if constraints are many, since each
# product then needs a projection.
USUALLY_DENSE, LARGEST_DENSE, MANY_ROWS = 200, 3000, 0.25
# Without a barrier to spoil their conditioning, projections win from this size on.
LARGEST_WITHOUT_BARRIER = 1500
# The most entries in all tangents of one array, and in one stored matrix.
MOST_TANGENTS = 2**25
# LAPACK does about this many operations in the time of one in a scan.
LIBRARY_SPEED = 10
# Beyond these a pattern saves too little, and a scan's window leaves the fastest cache.
MOST_COLOURS, WIDEST_BAND = 256, 64
# In operations: a step's calls to the host, and the dearest factor, which takes about ten seconds.
HOST_CALLS, MOST_OPERATIONS = 1e6, 2e10
# The most entries of H and J that an accelerator stores whole, to spare it the calls to the host.
MOST_DENSIFIED = 2**26
# A Jacobian of so few rows is stored whole, even beside a Hessian that is not.
FEW_ROWS = 32


def dense_algebra(problem: Problem, x: Array, rows: int) -> DenseAlgebra:
    checks.fits_in_memory(
        f"`subproblem=Dense()` on {x.size:,} variables and {rows:,} constraints",
        x.size * (x.size + rows),
        x.dtype.itemsize,
        "Leave `subproblem` out, or pass subproblem=Lanczos(), which is matrix-free.",
        factored=x.size,
    )
    return DenseAlgebra(problem, x.size)


# For each problem's `patterns`. The host driver chooses on every call, and an ordering is costly.
_chosen: weakref.WeakKeyDictionary[Callable[[], Any], dict[Any, Elimination | None]]
_chosen = weakref.WeakKeyDictionary()


def _elimination(problem: Problem, x: Array, curved: bool, rival: float) -> Elimination | None:
    """The cheapest, if it takes fewer operations than its `rival`.

    Unless the matrix is `curved`, a diagonal takes the Hessian's place.
    """
    known = _chosen.setdefault(problem.patterns, {})
    if (curved, rival) not in known:
        known[curved, rival] = _cheapest_elimination(problem, x, curved, rival)
    return known[curved, rival]


def _cheapest_elimination(
    problem: Problem, x: Array, curved: bool, rival: float
) -> Elimination | None:
    from scipy import sparse

    hessian, jacobian = problem.patterns()
    if not curved:
        hessian = sparse.eye_array(x.size, dtype=bool, format="csr")
    if hessian is None or jacobian is None:
        return None
    colouring = Colouring(hessian, jacobian)
    tangents = colouring.count * max(problem.width, jacobian.shape[0])
    if colouring.count > MOST_COLOURS or tangents > MOST_TANGENTS:
        return None
    most, narrow, variables = min(rival, MOST_OPERATIONS), is_narrow(x), Variables(colouring)
    for interleaved in (True, False) if narrow else (False,):
        band = Band(colouring, variables, interleaved)
        if band.width <= WIDEST_BAND and band.operations < most:
            return band
    if most <= HOST_CALLS:
        return None
    general = General(colouring, narrow)
    return general if HOST_CALLS + general.operations(most) < most else None


def _in_place_of_the_host(elimination: Elimination, x: Array, rows: int) -> Densified | None:
    """What an accelerator factors by, if that differs from the CPU's `elimination`."""
    fits = x.size * (x.size + rows) <= MOST_DENSIFIED
    return Densified(elimination.colouring) if isinstance(elimination, General) and fits else None


def matrix_free(problem: Problem, x: Array, rows: int) -> MatrixFree:
    if rows <= FEW_ROWS and rows * max(problem.width, x.size) <= MOST_TANGENTS:
        return MatrixFree(problem, whole=rows > 0)
    return MatrixFree(problem, False, _elimination(problem, x, False, math.inf))


def cheapest_algebra(problem: Problem, x: Array, rows: int) -> Algebra:
    size = x.size
    fits = size * max(problem.width, rows) <= MOST_TANGENTS or size <= 8
    barrier = problem.ineq is not None or problem.domain is not None
    largest = LARGEST_DENSE if barrier else LARGEST_WITHOUT_BARRIER
    dense = fits and (size <= USUALLY_DENSE or size <= largest and rows >= MANY_ROWS * size)
    if size > ALWAYS_DENSE or not fits:
        rival = size**2 * (size / 3 + rows) / LIBRARY_SPEED if dense else math.inf
        if (elimination := _elimination(problem, x, True, rival)) is not None:
            return SparseAlgebra(problem, elimination, _in_place_of_the_host(elimination, x, rows))
    return DenseAlgebra(problem, size) if dense else matrix_free(problem, x, rows)
