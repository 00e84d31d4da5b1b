"""The problem that a method is given, and the accuracy that is asked of it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.tree_util import Partial

from arcjax._src.backend.control import computed_once
from arcjax._src.backend.queries import pytree, static
from arcjax._src.core.costs import Cost
from arcjax._src.core.oracle import Oracle
from arcjax._src.linalg import Operator
from arcjax._src.linalg.precision import Precision
from arcjax._src.sets.convex import Norm
from arcjax._src.sets.domains import Domain


@pytree
class Outer:
    """The h in f + h(c(x)): a norm, or else a user's convex function."""

    norm: Norm | None = static()
    function: Operator | None = None

    @property
    def shape(self) -> Norm | Operator:
        shape = self.norm or self.function
        assert shape is not None
        return shape

    def __call__(self, values: Array) -> Array:
        return self.shape.value(values) if isinstance(self.shape, Norm) else self.shape(values)


@pytree
class Problem:
    """Minimize over x in `domain`, with eq(x) = 0 and ineq(x) ≥ 0, all on flat vectors."""

    function: Operator  # the objective, or the residuals if `squares`
    squares: bool = static()
    precision: Precision = static()  # the coarsest among variables and values
    cost: Cost = static(default=Cost())
    smoothness: int = static(default=2)  # derivatives that exist, up to 2
    cusps: bool = static(default=False)  # whether a slope can be infinite
    flattens: bool = static(default=False)  # whether it holds a function such as exp or tanh
    nonnegative: bool = static(default=False)  # whether the objective's form shows that it is
    convex: bool = static(default=False)  # likewise
    linear_constraints: bool = static(default=False)
    quadratic_program: bool = static(default=False)  # whether f's Hessian is constant as well
    # Whether the user left the precision of matrix products to JAX's default.
    may_round: bool = static(default=False)
    # Finds the patterns of the Lagrangian's Hessian and of the Jacobian, or `None` for a dense one.
    patterns: Callable[[], tuple[Any, Any]] = static(default=lambda: (None, None))
    domain: Domain | None = None
    eq: Operator | None = None
    ineq: Operator | None = None
    hessian: Callable[[Array, Array], Array] | None = None
    preconditioner: Callable[[Array, Array], Array] | None = None
    scale: Array | None = None
    outer: Outer | None = None  # if given, h(eq(x)) is added to the objective and is no constraint
    resolution: Array | None = None  # the most rounding in ‖r‖ that leaves a fit's data visible

    @functools.cached_property
    def oracle(self) -> Oracle:
        return Oracle(self.function, self.squares, self.eq, self.ineq, self.hessian)

    def in_unit(self, unit: Array | float) -> "Problem":
        """With its residuals divided by `unit`."""
        if type(unit) is float:  # NumPy's float64 is a subclass.
            return self
        inverse = 1 / unit
        own = self.hessian
        return dataclasses.replace(
            self,
            function=Partial(_times, inverse, self.function),
            hessian=own and Partial(_times, inverse, Partial(_times, inverse, own)),
        )

    def derived(self, function: Operator, **fields: Any) -> "Problem":
        """With another function, which is as wide but whose cost is not known."""
        forms = ("nonnegative", "convex", "linear_constraints", "quadratic_program")
        unknown = dict.fromkeys(forms, False) | {"cost": Cost(width=self.width)}
        return dataclasses.replace(self, function=function, **(unknown | fields))

    def require_second_derivatives(self) -> None:
        if self.smoothness < 2:
            cure = "method=SSSD()" if self.constrained else "method=ARC(hessian=LBFGS())"
            raise ValueError(
                f"`method` needs second derivatives, and a function has none; pass {cure}."
            )

    @property
    def width(self) -> int:
        return self.cost.width

    @property
    def constrained(self) -> bool:
        return self.eq is not None or self.ineq is not None


def _times(factor: Array, function: Callable[..., Array], *vectors: Array) -> Array:
    return function(*vectors) * factor


class Goal(NamedTuple):
    """The user's tolerances; `None` asks for what the dtype allows."""

    tol: Array | None = None
    feasibility_tol: Array | None = None
    residual_tol: Array | None = None
    target: Array | None = None  # These three are for stops that claim no minimizer.
    min_decrease: Array | None = None
    patience: Array | None = None
    curvature_tol: Array | None = None
    third_order_tol: Array | None = None

    @property
    def order(self) -> int:
        """Of the highest derivative that has a tolerance."""
        return 3 if self.third_order_tol is not None else 1 + (self.curvature_tol is not None)

    @property
    def highest_tolerance(self) -> str:
        return ("tol", "curvature_tol", "third_order_tol")[self.order - 1]

    @property
    def tolerances(self) -> dict[str, Array | None]:
        return {name: value for name, value in self._asdict().items() if name.endswith("tol")}

    def in_unit(self, unit: Array | float) -> "Goal":
        """For residuals that are divided by `unit`."""
        if type(unit) is float:  # NumPy's float64 is a subclass.
            return self
        over = lambda value: None if value is None else computed_once(value / unit)
        return self._replace(
            residual_tol=over(self.residual_tol),
            target=over(over(self.target)),
            min_decrease=over(over(self.min_decrease)),
        )

    @property
    def feasibility(self) -> Array | None:
        return self.tol if self.feasibility_tol is None else self.feasibility_tol
