"""Which kinds of curvature the default uses for a function, by what each of them costs."""

import math
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.config import likely_platform
from arcjax._src.core.costs import Cost
from arcjax._src.core.problem import Problem
from arcjax._src.tracing.matmul_precision import gains_by_tensor_cores

# The largest problems for which explicit derivatives are the default at any cost: variables for a
# Hessian and for a Jacobian, entries of the highest tensor, and of all tangents of one array.
DENSE_HESSIAN, DENSE_JACOBIAN, DENSE_TENSOR, DENSE_TANGENTS = 64, 1000, 2**17, 2**25
# Up to this many, a Jacobian costs no more than the products of a matrix-free step.
CHEAP_TANGENTS = 2**21
# In gradients, the dearest Hessian that beats products: for one step, and if it is kept for many.
DEAREST_FRESH, DEAREST_KEPT = 30, 150
# The most variables for such a Hessian, of which a solve holds several copies
LARGEST_HESSIAN = 2000
# A Hessian that costs fewer gradients than this is not worth keeping.
CHEAPEST_KEPT = 4
# Products have no price until they are tried. A whole solve by them takes about this many.
PRODUCTS = 300

# At a lower cost for each variable, too few secant pairs are worth keeping to beat Lanczos.
COSTLY_PER_VARIABLE = 128
# A pair is worth its work if the function costs this much for each variable: while the pairs fit
# in so many bytes of cache, and beyond that.
PAIR_IN_CACHE, CACHE_BYTES, PAIR_IN_MEMORY = 2, 2**21, 24
# An accelerator reads so many bytes of pairs in a small part of its shortest step.
ACCELERATED_PAIR_BYTES = 2**25
# More pairs gain little. Their memory is limited too, though never to fewer than the first.
FEWEST_PAIRS, MOST_PAIRS, PAIR_BYTES = 5, 200, 2**28
# Up to this many variables for each pair, a full matrix takes about as long as the pairs do.
FULL_PER_PAIR = 3

# Below this cost, the products in a gradient take less of a GPU's time than the rest of a step.
WORTH_ROUNDING = 2**26

# A model of a hundred rows costs this much for each variable, and a stencil or a sparse sum less.
FIT_PER_VARIABLE = 80

# The rows in a sample, for each variable and at least. A Hessian's error is then about a third.
ROWS_PER_VARIABLE, FEWEST_ROWS = 50, 2000
# A smaller stride saves little, and may be a period of the data: a week, or a cycle of ten classes.
LEAST_STRIDE = 11


class Economy(NamedTuple):
    """How a costly function is solved. Prices are in gradients."""

    pairs: int | None  # `None` for a full secant matrix
    stride: int  # a sample holds one row in this many
    whole: float  # the price of curvature from all rows
    sample: float
    rounds: bool  # whether the first steps may use a GPU's tensor cores


def _is_costly(cost: Cost, size: int) -> bool:
    return cost.matters and cost.total >= COSTLY_PER_VARIABLE * size


def is_large_fit(cost: Cost, size: int) -> bool:
    """Whether it fits many parameters to rows of data, and so may have no minimizer in reach."""
    return cost.total >= FIT_PER_VARIABLE * size and min(size, cost.rows) > DENSE_HESSIAN


def is_dense(problem: Problem, size: int, order: int, kept: bool) -> bool:
    """Whether to form derivatives. A Hessian may be `kept` over several steps."""
    priced = order == 2 and problem.hessian is None and problem.cost.matters
    price = problem.cost.of_hessian(size) if priced and size <= LARGEST_HESSIAN else math.inf
    if kept and not problem.squares and price <= DEAREST_KEPT:
        return True
    small = size <= DENSE_HESSIAN or price <= DEAREST_FRESH
    small = small | (
        problem.squares and size <= DENSE_JACOBIAN and size * problem.width <= CHEAP_TANGENTS
    )
    small = small & (order == 2 or size**order <= DENSE_TENSOR)
    return small and (size ** (order - 1) * problem.width <= DENSE_TANGENTS or size <= 8)


def economy(problem: Problem, x: Array) -> Economy | None:
    """`None` if every step should have its own curvature."""
    cost, size = problem.cost, x.size
    if not _is_costly(cost, size) or problem.domain is not None:
        return None
    pairs = _pairs(cost, x)
    stride = _stride(cost, size)
    rounds = problem.may_round and likely_platform() == "gpu" and cost.total >= WORTH_ROUNDING
    rounds = rounds and gains_by_tensor_cores(problem.oracle.values, x)
    if not is_dense(problem, size, 2, kept=True):
        pairs = None if size <= FULL_PER_PAIR * pairs else pairs
        return Economy(pairs, stride, PRODUCTS, PRODUCTS / stride, rounds)
    if problem.squares or cost.of_hessian(size) < CHEAPEST_KEPT:
        return None
    return Economy(pairs, stride, cost.of_hessian(size), cost.of_hessian(size, stride), rounds)


def _pairs(cost: Cost, x: Array) -> int:
    def worth(each: float) -> float:
        """The root of total = each·pairs·(size + pairs), since the pairs also meet each other."""
        return (math.sqrt(x.size**2 + 4 * cost.total / each) - x.size) / 2

    pair = 2 * x.size * x.dtype.itemsize
    cached = min(worth(PAIR_IN_CACHE), CACHE_BYTES / pair)
    if likely_platform() != "cpu":
        cached = ACCELERATED_PAIR_BYTES / pair
    stored = min(worth(PAIR_IN_MEMORY), PAIR_BYTES / pair)
    return int(min(max(cached, stored, FEWEST_PAIRS), MOST_PAIRS))


def _stride(cost: Cost, size: int) -> int:
    """A prime, to keep clear of periods in the data; or 1."""
    most = min(cost.rows // max(ROWS_PER_VARIABLE * size, FEWEST_ROWS), cost.chunk)
    is_prime = lambda n: all(n % factor for factor in range(2, math.isqrt(n) + 1))
    return next(filter(is_prime, range(most, LEAST_STRIDE - 1, -1)), 1)
