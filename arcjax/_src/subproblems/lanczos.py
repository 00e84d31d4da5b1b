"""The cubic subproblem over growing Krylov spaces, from Hessian products alone."""

import functools
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from arcjax._src import checks
from arcjax._src.kernels import factors, krylov, linalg
from arcjax._src.kernels.control import rarely, while_loop
from arcjax._src.kernels.precision import Precision
from arcjax._src.subproblems.base import Quadratic, Request, Step, Subproblem, quadratic_step
from arcjax._src.subproblems.continuation import continued
from arcjax._src.subproblems.secular import SecularRoot, solve_secular

# Products spent looking for negative curvature before a point is called a minimizer.
PROBE_LENGTH = 12
# By this dimension λ is known well enough, and more vectors would only leave the cache.
MOST_VECTORS = 40
# The relative accuracy of a truncated step's length; the truncation costs more than that.
ROUGH_LENGTH = 0.02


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
    gradient = model.gradient
    start = jnp.where(request.probe, linalg.generic_vector(gradient.size, gradient.dtype), gradient)
    return recurrence, krylov.restart(basis, recurrence, model.restrict(start), request.same_model)


def exhausted(basis: krylov.Basis, request: Request) -> Array:
    """Whether the recurrence broke down, on an invariant subspace, or may go no further."""
    k, longest = basis.size, basis.alphas.size - 1
    precision = Precision.of(basis.betas)
    # Past a breakdown, copies of an eigenvector appear, and in a probe they could cancel.
    size = jnp.where(k > 0, jnp.abs(basis.alphas[k - 1]), 0)
    row = size + (k > 1) * basis.betas[k - 1]
    noise = jnp.where(request.probe, precision.half * row, 2 * precision.rounding * size)
    limit = jnp.where(request.probe, min(PROBE_LENGTH, longest, basis.current.size), longest)
    return (basis.betas[k] <= noise) | (k >= limit) | ~request.wanted


def solve_tridiagonal(
    basis: krylov.Basis, request: Request, guess: Array, rtol: float
) -> SecularRoot:
    """Minimize the cubic model within the Krylov space."""
    index = jnp.arange(basis.alphas.size)
    inside = index < basis.size
    alphas = jnp.where(inside, basis.alphas, 0)
    betas = jnp.where(inside & (index > 0), basis.betas, 0)
    alphas += jnp.where(request.probe, Precision.of(alphas).half, 0) * linalg.largest(alphas)
    most = jnp.max(jnp.where(inside, 2 * jnp.max(betas) - alphas, 0), initial=0)
    return solve_secular(
        lambda shift: factors.tridiagonal_factor(alphas + shift, betas, basis.size),
        jnp.where((index == 0) & ~request.probe, basis.betas, 0),
        request.sigma,
        deficit=(jnp.max(jnp.where(inside, -alphas, 0), initial=0), most),
        guess=guess,
        seed=inside * linalg.generic_vector(index.size, alphas.dtype),
        rtol=rtol,
    )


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
    pivot: Array  # the last pivot of T + λI
    residual: Array  # the model gradient's norm if λ were to stay as it is
    target: Array
    checkpoint: Array


class Lanczos(KrylovSubproblem):
    """Minimize the cubic model over Krylov spaces, from Hessian products alone.

    The space grows until the model's gradient ∇m meets `rule`:

    | rule | stops at |
    |---|---|
    | `"adaptive"` | ‖∇m‖ ≤ max(η‖g‖, 3σ‖s‖²), with η set from the solve's progress |
    | `"g"` | ‖∇m‖ ≤ min(κ, √‖g‖)·‖g‖ |
    | `"s"` | ‖∇m‖ ≤ κ·min(1, ‖s‖)·‖g‖, which gives ARC its O(ε^(−3/2)) bound |
    | `"theta"` | ‖∇m‖ ≤ κ‖s‖², the rule of ARp at p = 2 |

    Args:
        rule: When to stop.
        kappa: κ in the table.
        max_products: The largest dimension of the Krylov space.
        memory: Bytes for the basis, which holds at most 40 vectors. Beyond it, `"adaptive"` goes on
            by conjugate gradients at the shift it has reached; the other rules rebuild each vector,
            for one more product.
    """

    rule: Literal["adaptive", "g", "s", "theta"] = eqx.field(static=True, default="adaptive")
    kappa: float = eqx.field(static=True, default=0.1)

    def __check_init__(self) -> None:
        checks.one_of("rule", self.rule, ("adaptive", "g", "s", "theta"))
        checks.between("kappa", self.kappa, 0, float("inf"))

    def init(self, like: Array) -> krylov.Basis:
        if self.rule != "adaptive":
            return super().init(like)
        rows = min(max(self.kept(like), PROBE_LENGTH), self.longest(like))
        return krylov.empty_basis(like, rows, self.kept(like))

    def _target(self, gradient: Array, step: Array, shift: Array, forcing: Array) -> Array:
        if self.rule == "g":
            return jnp.minimum(self.kappa, jnp.sqrt(gradient)) * gradient
        if self.rule == "s":
            return self.kappa * jnp.minimum(1, step) * gradient  # least-squares (2.4)
        if self.rule == "theta":
            return self.kappa * step**2  # high-order (2.8)
        # Where σ shapes the step, more accuracy would only crowd it into the leftmost directions.
        return jnp.maximum(forcing * gradient, 3 * shift * step)

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        recurrence, basis = begin(model, request, memory)
        adaptive, precision = self.rule == "adaptive", Precision.of(model.gradient)

        def unfinished(progress: _Progress) -> Array:
            short = request.probe | (progress.residual > progress.target)
            return short & ~exhausted(progress.basis, request)

        def before_checkpoint(progress: _Progress) -> Array:
            definite = request.probe | (progress.pivot > 0)
            return unfinished(progress) & definite & (progress.basis.size < progress.checkpoint)

        def extend(progress: _Progress) -> _Progress:
            k = progress.basis.size
            basis = krylov.extend(progress.basis, recurrence)
            pivot = basis.alphas[k] + progress.root.shift - basis.betas[k] ** 2 / progress.pivot
            residual = progress.residual * basis.betas[k + 1] / jnp.abs(pivot)
            return progress._replace(basis=basis, pivot=pivot, residual=residual)

        def to_checkpoint(progress: _Progress) -> _Progress:
            progress = while_loop(before_checkpoint, extend, progress)
            basis, k = progress.basis, progress.basis.size
            root = solve_tridiagonal(
                basis,
                request,
                progress.root.shift,
                ROUGH_LENGTH if adaptive else precision.accuracy,
            )
            residual = basis.betas[k] * jnp.abs(root.step[k - 1])
            pivot = factors.tridiagonal_pivot(basis.alphas + root.shift, basis.betas, k)
            target = self._target(
                basis.betas[0], linalg.norm(root.step), root.shift, request.forcing
            )
            target = jnp.maximum(target, precision.eps * basis.betas[0])
            # The papers test their rules at every k. Between checkpoints, scalars track ‖∇m‖.
            checkpoint = k + (k + 4 if adaptive else 1)
            return _Progress(basis, root, pivot, residual, target, checkpoint)

        zero = jnp.zeros_like(request.sigma)
        first = jnp.where(request.probe, PROBE_LENGTH, 4 if adaptive else 1)
        start = _Progress(
            basis,
            SecularRoot(jnp.zeros_like(basis.alphas), zero, zero),
            zero + jnp.inf,
            basis.betas[0],
            request.forcing * basis.betas[0] if adaptive else zero,
            jnp.where(basis.size > 0, basis.size, first),
        )
        _, end = while_loop(
            lambda carry: carry[0] | unfinished(carry[1]),
            lambda carry: (jnp.array(False), to_checkpoint(carry[1])),
            (request.wanted & (basis.betas[0] > 0), start),
        )
        met, full = end.residual <= end.target, end.basis.size == basis.alphas.size - 1
        finished = jnp.where(
            met & adaptive, end.residual <= request.forcing * basis.betas[0], met | ~full
        )
        products = end.basis.size - basis.size
        step = lift(model, recurrence, end.basis, end.root, end.basis.size, products, finished)
        if (more := self.longest(model.gradient) - (basis.alphas.size - 1)) > 0:
            short = full & ~met & ~request.probe & request.wanted
            extend_step = functools.partial(
                continued, model, recurrence, end.basis, end.root, step, request, more
            )
            step = rarely(short, extend_step, end.target, step)
        return step, end.basis
