"""Step 2 of ARp: from a Taylor polynomial to a step that lowers the regularized model."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.core.point import Curvature, Point
from arcjax._src.core.work import Work
from arcjax._src.linalg import dot, norm
from arcjax._src.linalg.polynomial import Polynomial
from arcjax._src.linalg.precision import Precision, within_range
from arcjax._src.models import base as models
from arcjax._src.sets.domains import Domain
from arcjax._src.subproblems import descent
from arcjax._src.subproblems.base import Quadratic, Request, Step, Subproblem
from arcjax._src.subproblems.descent import Model, Sample
from arcjax._src.subproblems.rays import Ray

Criticality = Callable[[Domain | None, Array, Array], Array]
InnerStop = Callable[[Model, Sample], Array]

# The share of its first gradient at which the default stops lowering a model. A second-order step
# is exact on its face of the set, so little is asked; a high-order step must be worth its cost.
SECOND_ORDER_SHARE, HIGH_ORDER_SHARE = 0.5, 1e-4
# The loosest forcing term that progress can set, and that a tolerance within reach can.
LOOSEST, LOOSEST_NEAR_TOL = 0.15, 0.5
# σ grows by this factor for each transient minimizer, at most so many times before f is asked.
TRANSIENT_GROWTH, MOST_TRANSIENT = 3, 10
# One matrix-free model in so many is perturbed. Shorter solves gain from symmetry, in few products.
PERTURBATION_PERIOD = 200


def projected_gradient(domain: Domain | None, x: Array, gradient: Array) -> Array:
    """π, high-order (2.4)."""
    return norm(gradient) if domain is None else domain.projected_gradient_norm(x, gradient)


def linear_decrease(domain: Domain | None, x: Array, gradient: Array) -> Array:
    """χ, constrained LS (2.4)."""
    return norm(gradient) if domain is None else domain.linear_decrease(x, gradient)


def relative_rule(model: Model, at: Sample) -> Array:
    share = SECOND_ORDER_SHARE if model.polynomial.order == 2 else HIGH_ORDER_SHARE
    return norm(model.unblocked(at)) <= share * norm(model.unblocked(model.origin()))


def theta_rule(theta: float, measure: Criticality, model: Model, at: Sample) -> Array:
    left = measure(model.region, at.step, at.gradient)
    return left <= theta * norm(at.step) ** (model.power - 1)  # high-order (2.8)


def s_rule(kappa: float, measure: Criticality, model: Model, at: Sample) -> Array:
    left, first = (measure(model.region, p.step, p.gradient) for p in (at, model.origin()))
    return left <= xp.minimum(kappa, norm(at.step)) * first  # slides, COCARC's termination rule


class Local(NamedTuple):
    """The problem near x, in scaled steps."""

    x: Array
    domain: Domain | None
    scale: Array | float
    inverse: Array | float  # XLA fuses a product into its users, but not a quotient.
    taylor: Polynomial

    @staticmethod
    def at(
        point: Point,
        curvature: Curvature,
        model: models.Model,
        scale: Array | float,
        inverse: Array | float,
    ) -> "Local":
        taylor = model.polynomial(point, curvature, inverse)
        return Local(point.x, model.problem.domain, scale, inverse, taylor)

    @property
    def region(self) -> Domain | None:
        return None if self.domain is None else self.domain.steps_from(self.x, self.scale)

    def slope(self) -> Array:
        """The norm of the scaled gradient, less what the set holds back."""
        gradient, region = self.taylor.gradient, self.region
        return norm(gradient if region is None else region.unblocked(0 * gradient, gradient))

    def moved(self, step: Array) -> Array:
        if self.domain is None:
            return self.x + step * self.inverse
        return self.domain.move(self.x, step, self.scale)


class Stepper(abc.ABC):
    # Whether an ordinary step would follow any negative curvature that a probe could find.
    exhaustive: bool = False

    def blank(self, x: Array) -> Any:
        """What one step leaves for the next."""
        return ()

    def afresh(self, memory: Any, wanted: Array) -> Any:
        """With the last step forgotten if `wanted`, since steps of another kind came after it."""
        return memory

    @abc.abstractmethod
    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]: ...


class GradientStep(Stepper):
    """The model's minimizer at p = 1."""

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        step = -local.taylor.gradient / request.sigma
        step = step if local.region is None else local.region.project(step)
        slope = dot(local.taylor.gradient, step)
        return Step(step, norm(step), slope, -slope, ~xp.any(step), xp.int32(0)), memory


@dataclasses.dataclass
class CubicStep(Stepper):
    """One cubic subproblem, at p = 2 with no set."""

    solver: Subproblem
    preconditioner: Callable[[Array, Array], Array] | None

    def __post_init__(self) -> None:
        self.exhaustive = self.solver.dense

    def blank(self, x: Array) -> Any:
        return self.solver.init(x)

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        taylor, own = local.taylor, self.preconditioner
        precondition = linalg.identity if own is None else lambda vector: own(local.x, vector)
        hessian = taylor.hessian(xp.zeros_like(local.x))
        model = Quadratic(taylor.gradient, *hessian, taylor.root, precondition)
        step, memory = self.solver.solve(model, request, memory)
        return step._replace(inner_steps=1), memory


def from_origin(model: Model, wanted: Array) -> tuple[Sample, Any]:
    return model.origin(), 0


@dataclasses.dataclass
class ModelDescent(Stepper):
    """A sequence of cubic subproblems, at p ≥ 3, at another power, or within a set."""

    solver: Subproblem
    start: Callable[[Model, Array], tuple[Sample, Any]]  # also gives the samples that it took
    enough: InnerStop
    rounds: int
    power: float

    def blank(self, x: Array) -> Any:
        return self.solver.init(x)

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        model = Model(local.taylor, request.sigma, local.region, self.power)
        start, samples = self.start(model, request.wanted & ~request.probe)
        step, memory = descent.descend(
            model,
            self.solver,
            request,
            memory,
            start=start,
            enough=lambda at: self.enough(model, at),
            rounds=self.rounds,
        )
        return step._replace(products=step.products + samples * (not self.solver.dense)), memory


@dataclasses.dataclass
class Persistent(Stepper):
    """A step of order 3 or more, with σ raised until it is no transient minimizer."""

    inner: Stepper
    power: float

    def blank(self, x: Array) -> Any:
        return self.inner.blank(x)

    def __call__(self, local: Local, request: Request, memory: Any) -> tuple[Step, Any]:
        def attempt(carry: tuple[Step, Any, Array, Array]) -> tuple[Step, Any, Array, Array]:
            last, memory, sigma, left = carry
            step, memory = self.inner(local, request._replace(sigma=sigma), memory)
            assert step.terms is not None
            left = xp.where(Ray(step.terms, self.power).is_persistent(), 0, left - 1)
            step = step.costing(step.work.plus(last.work))._replace(sigma=sigma)
            return step, memory, within_range(TRANSIENT_GROWTH * sigma), left

        none = Step.none(request.sigma, local.taylor.order).costing(Work())
        first = none._replace(vector=xp.zeros_like(local.x), sigma=request.sigma)
        start = first, memory, request.sigma, xp.int32(MOST_TRANSIENT)
        return while_loop(lambda carry: carry[3] > 0, attempt, start)[:2]


class _Recent(NamedTuple):
    inner: Any
    slope: Array  # of the last step's model; 0 if steps of another kind came after it
    models: Array  # how many there have been


@dataclasses.dataclass
class Truncated(Stepper):
    """A matrix-free step, as accurate as the gradient's last fall deserves."""

    inner: Stepper
    precision: Precision
    perturbs: bool

    def blank(self, x: Array) -> _Recent:
        return _Recent(self.inner.blank(x), xp.zeros((), x.dtype), xp.int32(0))

    def afresh(self, memory: _Recent, wanted: Array) -> _Recent:
        return memory._replace(slope=xp.where(wanted, 0, memory.slope))

    def __call__(self, local: Local, request: Request, memory: _Recent) -> tuple[Step, _Recent]:
        slope, count = local.slope(), memory.models + (~request.same_model).astype(xp.int32)
        # Eisenstat and Walker's (1996) second choice
        forcing = 0.9 * linalg.quotient(slope, memory.slope, 1) ** 1.5
        forcing = xp.clip(forcing, self.precision.half, LOOSEST)
        forcing = xp.fmax(forcing, xp.minimum(request.forcing, LOOSEST_NEAR_TOL))
        if self.perturbs:
            local = self._perturbed(local, count % PERTURBATION_PERIOD == 0)
        step, inner = self.inner(local, request._replace(forcing=forcing), memory.inner)
        return step, _Recent(inner, slope, count)

    def _perturbed(self, local: Local, due: Array) -> Local:
        """Krylov spaces keep a start's symmetry, and miss the negative curvature that breaks it.

        A perturbed gradient finds it (Carmon and Duchi, 2018). This one is within the forcing term.
        """
        gradient = local.taylor.gradient
        noise = self.precision.half * linalg.generic_vector(gradient.size, gradient.dtype)
        gradient = gradient * (1 + xp.where(due, noise, 0))
        return local._replace(taylor=local.taylor._replace(gradient=gradient))
