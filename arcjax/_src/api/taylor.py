"""`taylor`: the p-th order model of a function at a point."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arcjax._src.api.call import describe
from arcjax._src.api.flatten import Flattener
from arcjax._src.backend import autodiff, checks
from arcjax._src.backend.config import own_modes
from arcjax._src.linalg import norm
from arcjax._src.linalg.criticality import criticality
from arcjax._src.tracing.variables import as_variables


class Taylor:
    """A function's Taylor polynomial T_p at a point. Make one with `taylor`.

    Steps are shaped as the point. Only `tensors` and `criticality` form an array
    larger than the function's own.

    Attributes:
        order: p.
    """

    def __init__(self, flat: Flattener, order: int) -> None:
        self._function = flat.problem.function
        self._x = flat.x
        self._layout = flat.variables
        self.order = order

    def _flat(self, step: Any) -> Array:
        flat = self._layout.flatten(as_variables("step", step))
        if flat.shape != self._x.shape:
            raise ValueError(f"`step` has {flat.size} entries; pass {self._x.size}, shaped as `x`.")
        return flat

    def _terms(self, step: Array) -> Array:
        derivatives = autodiff.derivatives_along(self._function, self._x, step, self.order)
        return jnp.stack([value / math.factorial(j) for j, value in enumerate(derivatives)])

    def _model(self, step: Array, sigma: ArrayLike) -> Array:
        length = norm(jnp.where(jnp.any(step != 0), step, 1)) * jnp.any(step != 0)
        return jnp.sum(self._terms(step)) + sigma * length ** (self.order + 1) / (self.order + 1)

    @own_modes()
    def terms(self, step: Any) -> Array:
        """∇ʲf[s, …, s]/j! for j = 0 to p."""
        return self._terms(self._flat(step))

    @own_modes()
    def __call__(self, step: Any, sigma: ArrayLike = 0.0) -> Array:
        """The model T_p(s) + σ‖s‖^(p+1)/(p+1)."""
        return self._model(self._flat(step), sigma)

    @own_modes()
    def gradient(self, step: Any, sigma: ArrayLike = 0.0) -> Any:
        """The model's gradient, shaped as the step."""
        return self._layout.unflatten(jax.grad(self._model)(self._flat(step), sigma), others=False)

    @own_modes()
    def tensors(self) -> tuple[Array, ...]:
        """The derivatives of orders 0 to p, in the flattened variables."""
        return self._function(self._x), *self._derivatives("tensors", self.order)

    @own_modes()
    def criticality(self, curvature_tol: ArrayLike = 0.0) -> Array:
        """What `tol`, `curvature_tol` and `third_order_tol` bound, as far as the order goes.

        These are ‖∇f‖, max(0, −λ_min), and the Frobenius norm of ∇³f on the flat directions. All
        are 0 at a minimizer. An eigenvector of the Hessian is flat if its eigenvalue is at most
        `curvature_tol`, or is rounding, or is at most 2√(‖∇f‖‖∇³f‖), as it is near an inflection.

        Examples:
            >>> import arcjax
            >>> arcjax.taylor(lambda x: x**3, 0.0, order=3).criticality().tolist()
            [0.0, 0.0, 6.0]
        """
        checks.tolerance("curvature_tol", curvature_tol)
        derivatives = self._derivatives("criticality", min(self.order, 3))
        if self.order == 1:
            return norm(derivatives[0])[None]
        return criticality(derivatives, jnp.asarray(curvature_tol, self._x.dtype)).measures

    def _derivatives(self, name: str, order: int) -> tuple[Array, ...]:
        checks.fits_in_memory(
            f"`{name}` of order {order} in {self._x.size:,} variables",
            self._x.size**order,
            self._x.dtype.itemsize,
            "Call `terms` or `gradient`, which are matrix-free.",
        )
        gradient = jax.grad(self._function)
        return gradient(self._x), *autodiff.higher_tensors(gradient, self._x, order)


def taylor(fun: Callable[..., Any], x: Any, order: int = 2, args: Any = ()) -> Taylor:
    """The Taylor polynomial of `fun(x, *args)` at `x`, as `ARp(order)` models it.

    Examples:
        >>> import arcjax
        >>> arcjax.taylor(lambda x: x**3, 2.0, order=3).terms(1.0).tolist()
        [8.0, 12.0, 6.0, 1.0]
    """
    checks.order(order)
    with own_modes():
        return Taylor(Flattener(describe("fun", fun, as_variables("x", x), args)), order)
