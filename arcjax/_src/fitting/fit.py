"""What `curve_fit` returns."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from arcjax._src import checks, display
from arcjax._src.config import own_modes
from arcjax._src.fitting import parameters
from arcjax._src.fitting.data import predictors
from arcjax._src.fitting.uncertainty import Spread, student_quantile
from arcjax._src.kernels import autodiff
from arcjax._src.kernels.linalg import as_matrix
from arcjax._src.problem.packing import Packed
from arcjax._src.problem.tracing import trace
from arcjax._src.problem.variables import Layout, is_floating
from arcjax._src.result import Result


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """Fitted parameters with their uncertainties, as a pytree. It unpacks as `popt, pcov`.

    The covariance is that of the model linearized at the fit. It respects fixed parameters and
    `eq`; as in SciPy, it ignores bounds and inequalities.

    Attributes:
        params: The parameters, shaped as `p0`.
        stderr: Their standard errors, shaped as `p0`: 0 if fixed, and infinite if the data do
            not determine them.
        covariance: Over the flattened parameters; a dict's keys come in sorted order.
        rank: How many independent directions the data determine.
        dof: The number of values, less `rank`.
        chi2: The sum of squared weighted residuals, or twice the robust loss.
        result: The solve's `Result`.
    """

    params: Any
    stderr: Any
    covariance: Array
    rank: Array
    dof: Array
    chi2: Array
    result: Result
    _spread: Spread  # scaled to the errors' variance
    _error_dof: Array  # of that variance's estimate; infinite if it is known
    _model: Packed | None

    @property
    def success(self) -> Array:
        """Whether the solve converged."""
        return self.result.success

    @property
    def status(self) -> Array:
        """The solve's `Status`."""
        return self.result.status

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return self.result.message

    def __iter__(self) -> Iterator[Any]:
        return iter((self.params, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        return (self.params, self.covariance)[index]

    def _at(self, xdata: Any, params: Any) -> Array:
        if self.chi2.ndim:
            raise ValueError("This `Fit` is a batch; call its methods under jax.vmap.")
        assert self._model is not None
        model, args = self._model.unpack()
        x = jax.tree.map(lambda v: jnp.asarray(v) if is_floating(v) else v, predictors(xdata))
        return jnp.asarray(parameters.predict(model, x, params, args))

    def predict(self, xdata: Any) -> Array:
        """The fitted model at `xdata`."""
        return self._at(xdata, self.params)

    @own_modes()
    def band(self, xdata: Any, level: ArrayLike = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a pointwise confidence band for the curve at `xdata`.

        It uses Student's t with `dof` degrees of freedom, or the normal if `absolute_sigma`.
        """
        checks.between("level", level, 0, 1)
        layout = Layout(self.params)
        flat = layout.flatten(self.params)
        curve = trace("model", lambda p: self._at(xdata, layout.unflatten(p)), flat)
        center, change = autodiff.linearize(curve, flat)
        if jnp.iscomplexobj(center):
            raise TypeError("`band` needs a real model; fit the real and imaginary parts as data.")
        gradients = jnp.moveaxis(as_matrix(change, flat), 0, -1)
        error = jnp.where(
            self._spread.undetermined(gradients), jnp.inf, self._spread.errors(gradients)
        )
        half = error * student_quantile(jnp.asarray(level, flat.dtype), self._error_dof)
        half = jnp.where(self._error_dof > 0, half, jnp.inf)
        return center - half, center + half

    def _rows(self) -> list[tuple[Any, ...]] | None:
        if checks.is_traced(self.chi2) or getattr(self.chi2, "ndim", 1) or self._model is None:
            return None
        layout, labels = Layout(self.params), parameters.names(self._model.unpack()[0], self.params)
        values, errors = (layout.flatten(tree).tolist() for tree in (self.params, self.stderr))
        return list(zip(labels, values, (f"{error:.3g}" for error in errors), strict=True))

    def _footer(self) -> str:
        outcome = "Converged." if self.success else self.message
        return f"chi2 {float(self.chi2):.6g}, dof {self.dof}, rank {self.rank}. {outcome}"

    def __repr__(self) -> str:
        if (rows := self._rows()) is None:
            return f"Fit(params={self.params!r}, stderr={self.stderr!r}, ...)"
        return f"{display.text_table(_HEADER, rows)}\n{self._footer()}"

    def _repr_html_(self) -> str | None:
        rows = self._rows()
        return (
            None if rows is None else f"{display.html_table(_HEADER, rows)}<p>{self._footer()}</p>"
        )


_HEADER = ("parameter", "value", "stderr")
