"""What `curve_fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from arcjax._src.backend import checks
from arcjax._src.backend.config import own_modes
from arcjax._src.core.result import Result
from arcjax._src.data import columns
from arcjax._src.fitting import model as models
from arcjax._src.fitting.estimate import Estimate, for_each_lane, quantile
from arcjax._src.fitting.objective import Objective
from arcjax._src.fitting.predictors import Reader, floating, widest_real, with_nan
from arcjax._src.fitting.sigma import in_unit_of_values
from arcjax._src.fitting.starts import Minima
from arcjax._src.fitting.uncertainty import Spread
from arcjax._src.fitting.weights import Data
from arcjax._src.tracing.packing import Packed
from arcjax._src.tracing.variables import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Estimate):
    """Fitted parameters with their uncertainties, as a pytree. It unpacks as `popt, pcov`.

    Outside `jit`, unpacking warns if the fit failed or its covariance is not finite. The covariance
    is that of the model linearized at the fit. It respects fixed parameters, `eq` and a `Simplex`'s
    total; as in SciPy, it ignores bounds and inequalities. With a robust `loss` it is an
    M-estimator's. Intervals and bands use Student's t with `dof` degrees of freedom, or the normal
    if `absolute_sigma`.

    Attributes:
        params: The parameters, shaped as `p0`.
        stderr: Their standard errors, shaped as `p0`: 0 if fixed, and infinite if the data do
            not determine them.
        covariance: Over the flattened parameters; a dict's keys come in sorted order.
        rank: How many independent directions the data determine.
        dof: The number of values, less `rank`.
        chi2: The sum of squared weighted residuals, or twice the robust loss.
        result: The solve's `Result`.
        minima: See `Minima`; `None` without `starts`.
    """

    params: Any
    stderr: Any
    covariance: Array
    rank: Array
    dof: Array
    chi2: Array
    result: Result
    _spread: Spread
    _unexplained: Array  # the residuals' norm, over that of the best constant's
    _objective: Packed
    _reading: tuple[Reader, Any] = dataclasses.field(metadata={"static": True})  # with y's unit
    minima: Minima | None = None

    @property
    @own_modes()
    def reduced_chi2(self) -> Array:
        """χ²/dof."""
        return jnp.where(self.dof > 0, self.chi2 / jnp.maximum(self.dof, 1), jnp.nan)

    @property
    def r_squared(self) -> Array:
        """One less the residuals' sum of squares over the best constant's, both weighted."""
        return 1 - self._unexplained**2

    @property
    @own_modes()
    def aic(self) -> Array:
        """n·log(χ²/n) + 2·rank for n values, as in lmfit; with `absolute_sigma`, χ² + 2·rank."""
        return self._deviance() + 2 * self.rank

    @property
    @own_modes()
    def bic(self) -> Array:
        """As `aic`, with log(n) in place of 2."""
        return self._deviance() + jnp.log(self._count()) * self.rank

    def _count(self) -> Array:
        return jnp.asarray(self.dof + self.rank, self.chi2.dtype)

    def _deviance(self) -> Array:
        """−2·log L, up to a constant. χ² may be outside the dtype's range where its log is not."""
        count, spread = self._count(), self._spread
        variance = 2 * jnp.log(spread.misfit) - jnp.log(count)
        return jnp.where(jnp.isfinite(spread.dof), count * variance, self.chi2)

    @property
    def _data(self) -> Data:
        data = Objective.restored(self._objective).data
        assert data is not None
        return data

    def _predictors(self, xdata: Any) -> Any:
        return self._reading[0].again(xdata, self._dtype)

    def _values(self, ydata: Any) -> Any:
        column = columns.read("ydata", ydata).in_unit("ydata", self._reading[1])
        return with_nan(floating("ydata", column), self._dtype)

    def _errors(self, sigma: Any) -> Any:
        column = in_unit_of_values(columns.read("sigma", sigma), self._reading[1])
        return with_nan(column, self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        return widest_real(Layout(self.params).dtypes)

    def _curve(self, xdata: Any) -> Callable[[Any], Array]:
        call, x = Objective.restored(self._objective).call, self._predictors(xdata)
        model = models.bound(call.function, x, call.args)

        def curve(params: Any) -> Array:
            output = model(params, *models.on_device((x, *call.args)))
            return jnp.asarray(output[0] if call.has_aux else output)

        return curve

    @for_each_lane
    def predict(self, xdata: Any) -> Array:
        """The fitted model at `xdata`, which is read as the fit's was, and in its units."""
        return self._curve(xdata)(self.params)

    def band(
        self, xdata: Any, level: ArrayLike = 0.95, *, prediction: bool = False, sigma: Any = None
    ) -> tuple[Array, Array]:
        """The lower and upper ends of a pointwise band at `xdata`.

        Args:
            xdata: As for `predict`.
            level: The probability that the band covers, at each point.
            prediction: Whether it covers a new measurement. If not, it covers the true curve.
            sigma: The new measurements' errors, scaled as the fit's `sigma` is. A prediction band
                needs it if the fit's was more than one number.
        """
        checks.between("level", level, 0, 1)
        if sigma is not None and not prediction:
            raise ValueError("`sigma` is for a prediction band; pass prediction=True too.")
        return self._band(xdata, level, prediction, None if sigma is None else self._errors(sigma))

    @for_each_lane
    def _band(self, xdata: Any, level: Any, prediction: bool, sigma: Any) -> tuple[Array, Array]:
        center, error = self._propagated("model", self._curve(xdata))
        if jnp.iscomplexobj(center):
            raise TypeError("`band` needs a real model; fit the real and imaginary parts as data.")
        with own_modes():
            if prediction:
                error = jnp.hypot(error, self._spread.scatter * self._new_errors(sigma, center))
            half = jnp.where(self._spread.dof > 0, error * quantile(self._spread, level), jnp.inf)
            return center - half, center + half

    def _new_errors(self, sigma: Any, center: Array) -> Any:
        if sigma is None:
            sigma = self._data.sigma
            if np.ndim(sigma):
                raise ValueError(
                    "`sigma` is needed, as the fit had an error for each value; pass those of the "
                    "new measurements."
                )
        if np.size(sigma) not in (1, center.size):
            raise ValueError(
                f"`sigma` has shape {sigma.shape} and the band has shape {center.shape}; pass one "
                "error, or one for each point."
            )
        return 1.0 if sigma is None else sigma.reshape(center.shape if sigma.size > 1 else ())

    def _statistics(self) -> str:
        return (
            f"chi2 {float(self.chi2):.6g}, dof {self.dof}, rank {self.rank}, reduced chi2 "
            f"{float(self.reduced_chi2):.4g}, R² {float(self.r_squared):.6g}, "
            f"AIC {float(self.aic):.6g}, BIC {float(self.bic):.6g}."
        )
