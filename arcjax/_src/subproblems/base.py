"""What a cubic subproblem solver takes and gives."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp
from arcjax._src.core.work import Work
from arcjax._src.linalg import Operator, dot, finite_or_zero, identity, norm, quotient
from arcjax._src.linalg.polynomial import Root

# Products spent looking for negative curvature before a point is called a minimizer.
PROBE_LENGTH = 12


class Quadratic(NamedTuple):
    """gᵀs + ½sᵀHs, to be regularized in the norm whose inverse metric is `precondition`."""

    gradient: Array
    product: Operator
    matrix: Array | None = None
    root: Root | None = None
    precondition: Operator = identity
    restrict: Operator = identity  # projects onto the subspace that the step must stay in


class Request(NamedTuple):
    sigma: Array
    forcing: Array  # the model gradient to reach, as a fraction of ‖g‖
    probe: Array  # ignore g, and return a direction of clearly negative curvature, or zero
    same_model: Array  # only σ has changed since the last request
    wanted: Array  # false where the step will be thrown away


class Step(NamedTuple):
    vector: Array
    norm: Array
    slope: Array  # gᵀs
    decrease: Array  # of the Taylor polynomial, without the regularizer
    light: Array  # curvature, not σ or an early stop, set the length: this is Newton's step
    products: Array
    terms: Array | None = None  # as in `Trial`, from order 3
    sigma: Array | None = None  # that it is for, if this is not the one requested
    factorizations: Any = 0
    inner_steps: Any = 0

    @property
    def work(self) -> Work:
        counts = ("products", "factorizations", "inner_steps")
        return Work(**{name: getattr(self, name) for name in counts})

    def costing(self, work: Work) -> "Step":
        return self._replace(
            products=xp.int32(work.products),
            factorizations=xp.int32(work.factorizations),
            inner_steps=xp.int32(work.inner_steps),
        )

    def kept(self, vector: Array) -> "Step":
        """What the next pass needs of it, with a placeholder for its vector."""
        return self._replace(vector=vector, sigma=None, factorizations=None, inner_steps=None)

    @staticmethod
    def none(like: Array, order: int = 2) -> "Step":
        """What stands for the step to a start. No rule may take its gain for a small one."""
        zero = xp.zeros_like(like)
        terms = xp.zeros(order + 1, zero.dtype) if order > 2 else None
        return Step(zero, zero, zero, zero + xp.inf, xp.array(False), xp.int32(0), terms).kept(zero)


def quadratic_step(
    vector: Array,
    length: Array,
    slope: Array,
    curvature: Array,
    products: Any,
    finished: Any = True,
) -> Step:
    """Describe a step from gᵀs and sᵀHs, turned downhill if it was found without g."""
    vector, slope = xp.where(slope > 0, -vector, vector), -xp.abs(slope)
    # At a minimizer along s, −gᵀs = sᵀHs + σ‖s‖³.
    light = finished & (2 * curvature >= -slope)
    return Step(vector, length, slope, -slope - curvature / 2, light, xp.int32(products))


def cubic_length(slope: Array, bend: Array | float, sigma: Array) -> Array:
    """The t ≥ 0 that minimizes −slope·t + bend·t²/2 + σt³/3."""
    radical = xp.sqrt(bend**2 + 4 * sigma * slope)
    return xp.where(bend > 0, 2 * slope / (bend + radical), (radical - bend) / (2 * sigma))


def first_vector(gradient: Array, request: Request) -> Array:
    """Of a Krylov space."""
    return xp.where(request.probe, linalg.generic_vector(gradient.size, gradient.dtype), gradient)


class Subproblem(eqx.Module):
    """Minimizes gᵀs + ½sᵀHs + σ‖s‖³/3."""

    dense: ClassVar[bool] = False

    def init(self, like: Array) -> Any:
        """What one solve leaves for the next."""
        return ()

    @abc.abstractmethod
    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]: ...


class Cauchy(Subproblem):
    """Minimize the cubic model along the steepest-descent direction, for one Hessian product.

    This is the least that ARC's convergence proof asks for. It converges only linearly, and
    does not look for a way off a saddle point.
    """

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        direction = -model.precondition(model.gradient)
        size = xp.sqrt(-dot(direction, model.gradient))
        direction = quotient(direction, size)
        bend = finite_or_zero(dot(direction, model.product(direction)))
        length = xp.where(request.probe, 0, cubic_length(size, bend, request.sigma))
        return quadratic_step(length * direction, length, -length * size, length**2 * bend, 1), ()


class UserSubproblem(Subproblem):
    """A user's `function(gradient, hessian_product, sigma) -> step`."""

    function: Callable[[Array, Operator, Array], Array]

    def solve(self, model: Quadratic, request: Request, memory: Any) -> tuple[Step, Any]:
        def product(vector: Array) -> Array:
            return model.restrict(model.product(model.restrict(vector)))

        step = xp.asarray(self.function(model.gradient, product, request.sigma))
        if step.shape != model.gradient.shape:
            raise ValueError(
                f"`subproblem` returned shape {step.shape}; return a step with the gradient's "
                f"shape, {model.gradient.shape}."
            )
        step = finite_or_zero(model.restrict(step.astype(model.gradient.dtype)))
        curvature = finite_or_zero(dot(step, product(step)))
        keep = ~request.probe | (curvature < 0)
        step, curvature = keep * step, keep * curvature
        return quadratic_step(step, norm(step), dot(model.gradient, step), curvature, 1), ()
