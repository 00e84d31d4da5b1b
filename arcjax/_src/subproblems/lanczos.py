"""The cubic subproblem over growing Krylov spaces, from Hessian products alone."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend import checks
from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import factors, krylov
from arcjax._src.linalg.precision import Precision
from arcjax._src.subproblems import base, truncated
from arcjax._src.subproblems.base import Quadratic, Request, Step, Subproblem, quadratic_step
from arcjax._src.subproblems.secular import SecularRoot, solve_secular

# By this dimension λ is known well enough, and more vectors would only leave the cache.
MOST_VECTORS = 40


class KrylovSubproblem(Subproblem):
    """A solver that works on the Lanczos tridiagonal."""

    max_products: int = eqx.field(static=True, default=20000, kw_only=True)
    memory: int = eqx.field(static=True, default=2**26, kw_only=True)

    def __check_init__(self) -> None:
        checks.whole_number("max_products", self.max_products, 1)
        checks.whole_number("memory", self.memory, 0)

    def init(self, like: Array) -> krylov.Basis:
        return krylov.empty_basis(like, self.longest(like), self.kept(like))

    def longest(self, like: Array) -> int:
        # In floating point the recurrence needs more than n steps to solve an n by n system.
        return min(self.max_products, 3 * like.size + 10)

    def kept(self, like: Array) -> int:
        fitting = self.memory // (like.size * like.dtype.itemsize)
        return max(2, min(fitting, self.longest(like), MOST_VECTORS))


def begin(
    model: Quadratic, request: Request, basis: krylov.Basis
) -> tuple[krylov.Recurrence, krylov.Basis]:
    """Start the recurrence from the gradient, or take it up where the last request left it."""
    recurrence = krylov.Recurrence(model.product, model.precondition, model.restrict)
    start = base.first_vector(model.gradient, request)
    return recurrence, krylov.restart(basis, recurrence, model.restrict(start), request.same_model)


def exhausted(basis: krylov.Basis, request: Request) -> Array:
    """Whether the recurrence broke down, on an invariant subspace, or may go no further."""
    k, longest = basis.size, basis.alphas.size - 1
    precision = Precision.of(basis.betas)
    # Past a breakdown, copies of an eigenvector appear, and in a probe they could cancel.
    size = xp.where(k > 0, xp.abs(basis.alphas[k - 1]), 0)
    row = size + (k > 1) * basis.betas[k - 1]
    noise = xp.where(request.probe, precision.half * row, 2 * precision.rounding * size)
    limit = xp.where(request.probe, min(base.PROBE_LENGTH, longest, basis.current.size), longest)
    return (basis.betas[k] <= noise) | (k >= limit) | ~request.wanted


def solve_tridiagonal(
    basis: krylov.Basis, request: Request, guess: Array, rtol: float
) -> SecularRoot:
    """Minimize the cubic model within the Krylov space."""
    index = xp.arange(basis.alphas.size)
    inside = index < basis.size
    alphas = xp.where(inside, basis.alphas, 0)
    betas = xp.where(inside & (index > 0), basis.betas, 0)
    alphas = alphas + xp.where(request.probe, Precision.of(alphas).half, 0) * linalg.largest(alphas)
    most = xp.max(xp.where(inside, 2 * xp.max(betas) - alphas, 0), initial=0)
    return solve_secular(
        lambda shift: factors.tridiagonal_factor(alphas + shift, betas, basis.size),
        xp.where((index == 0) & ~request.probe, basis.betas, 0),
        request.sigma,
        deficit=(xp.max(xp.where(inside, -alphas, 0), initial=0), most),
        guess=guess,
        seed=inside * linalg.generic_vector(index.size, alphas.dtype),
        rtol=rtol,
    )[0]


def lift(
    model: Quadratic,
    recurrence: krylov.Recurrence,
    basis: krylov.Basis,
    root: SecularRoot,
    count: Array,
    products: Array,
    finished: Array,
) -> Step:
    """Carry a solution on the tridiagonal's first `count` rows back to the variables."""
    vector, rebuilt = krylov.combine(basis, recurrence, root.step, count)
    length = linalg.norm(root.step)
    curvature = root.energy - root.shift * length**2
    slope = linalg.dot(model.gradient, vector)
    return quadratic_step(vector, length, slope, curvature, products + rebuilt, finished)


class _Progress(NamedTuple):
    basis: krylov.Basis
    root: SecularRoot
    met: Array


class Lanczos(KrylovSubproblem):
    """Minimize the cubic model over Krylov spaces, from Hessian products alone.

    The space grows until the model's gradient ∇m meets `rule`:

    | rule | stops at |
    |---|---|
    | `"adaptive"` | ‖∇m‖ ≤ max(η‖g‖, 3σ‖s‖²), with η set from the solve's progress |
    | `"g"` | ‖∇m‖ ≤ min(κ, √‖g‖)·‖g‖ |
    | `"s"` | ‖∇m‖ ≤ κ·min(1, ‖s‖)·‖g‖, which gives ARC its O(ε^(−3/2)) bound |
    | `"theta"` | ‖∇m‖ ≤ κ‖s‖², the rule of ARp at p = 2 |

    `"adaptive"` tries a ladder of shifts at once, and so has no loop but that over products. The
    others solve for the shift exactly, by loops over scalars that are slow on an accelerator.

    Args:
        rule: When to stop.
        kappa: κ in the table.
        max_products: The largest dimension of the Krylov space.
        memory: Bytes for the basis, which holds at most 40 vectors. Beyond it, `"adaptive"` goes on
            by conjugate gradients at the shift it has reached; the other rules rebuild each vector,
            for one more product.
    """

    rule: Literal["adaptive", "g", "s", "theta"] = eqx.field(static=True, default="adaptive")
    kappa: float = 0.1

    def __check_init__(self) -> None:
        checks.one_of("rule", self.rule, ("adaptive", "g", "s", "theta"))
        checks.between("kappa", self.kappa, 0, float("inf"))

    def init(self, like: Array) -> Any:
        if self.rule == "adaptive":
            return truncated.blank(like, self.kept(like))
        return super().init(like)

    def _target(self, gradient: Array, step: Array) -> Array:
        if self.rule == "g":
            return xp.minimum(self.kappa, xp.sqrt(gradient)) * gradient
        if self.rule == "s":
            return self.kappa * xp.minimum(1, step) * gradient  # least-squares (2.4)
        return self.kappa * step**2  # high-order (2.8)

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        if self.rule == "adaptive":
            return truncated.solve(model, request, memory, self.longest(model.gradient))
        recurrence, first = begin(model, request, memory)
        precision, slope = Precision.of(model.gradient), first.betas[0]

        def advance(carry: tuple[Array, _Progress]) -> tuple[Array, _Progress]:
            # After a rejection the rows are there already, and are first solved as they are.
            basis, root, _ = carry[1]
            rows = xp.where(request.probe, base.PROBE_LENGTH, xp.maximum(basis.size + ~carry[0], 1))
            basis = while_loop(
                lambda basis: (basis.size < rows) & ~exhausted(basis, request),
                lambda basis: krylov.extend(basis, recurrence),
                basis,
            )
            root, k = solve_tridiagonal(basis, request, root.shift, precision.accuracy), basis.size
            target = xp.maximum(self._target(slope, linalg.norm(root.step)), precision.eps * slope)
            met = basis.betas[k] * xp.abs(root.step[k - 1]) <= target
            return xp.array(False), _Progress(basis, root, met)

        def unfinished(carry: tuple[Array, _Progress]) -> Array:
            return carry[0] | ~carry[1].met & ~exhausted(carry[1].basis, request)

        zero = xp.zeros_like(request.sigma)
        start = _Progress(first, SecularRoot(xp.zeros_like(first.alphas), zero, zero), slope == 0)
        _, (basis, root, met) = while_loop(
            unfinished, advance, (request.wanted & (slope > 0), start)
        )
        finished = met | (basis.size < basis.alphas.size - 1)
        return lift(
            model, recurrence, basis, root, basis.size, basis.size - first.size, finished
        ), basis
