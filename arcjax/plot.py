"""Pictures of solves, by Matplotlib. Each function draws on `ax`, or a new one, and returns it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from arcjax._src.api.taylor import taylor
from arcjax._src.core import display
from arcjax._src.core.result import Result
from arcjax._src.fitting.fit import Fit

__all__ = ["convergence", "fit", "models", "path", "profile", "residuals", "sigma", "sweep"]

_Axes: TypeAlias = Any  # matplotlib.axes.Axes, which is optional


def _axes(ax: _Axes, **settings: Any) -> _Axes:
    if ax is None:
        _, ax = display.optional("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.set(**settings)
    return ax


def _columns(result: Result) -> dict[str, np.ndarray]:
    if result.history is None:
        raise ValueError("`result` has no history; solve with history=True.")
    return result.history._columns()


def _by_step(ax: _Axes, values: np.ndarray, label: str | None, **style: Any) -> Any:
    ax.xaxis.get_major_locator().set_params(integer=True)
    (line,) = ax.plot(np.where(values > 0, values, np.nan), label=label, **style)
    if label is not None:
        ax.legend()
    return line


def convergence(result: Result, ax: _Axes = None, *, label: str | None = None) -> _Axes:
    """The criticality measure at each step, and any violation, dashed."""
    columns, ax = _columns(result), _axes(ax, xlabel="step", ylabel="optimality", yscale="log")
    line = _by_step(ax, columns["optimality"], label, marker=".")
    if np.any(columns["violation"] > 0):
        _by_step(
            ax,
            columns["violation"],
            f"{label or ''} violation".strip(),
            linestyle="--",
            color=line.get_color(),
        )
    return ax


def sigma(result: Result, ax: _Axes = None, *, label: str | None = None) -> _Axes:
    """σ after each step, with a cross where the step was rejected."""
    columns, ax = _columns(result), _axes(ax, xlabel="step", ylabel="σ", yscale="log")
    line, rejected = _by_step(ax, columns["sigma"], label), np.flatnonzero(~columns["accepted"])
    ax.plot(rejected, columns["sigma"][rejected], "x", color=line.get_color())
    return ax


def path(
    fun: Callable[..., Any],
    result: Result,
    ax: _Axes = None,
    *,
    args: tuple[Any, ...] = (),
    eq: Callable[..., Any] | None = None,
    ineq: Callable[..., Any] | None = None,
    bounds: tuple[Any, Any] | None = None,
) -> _Axes:
    """The iterates of a problem in two variables, over the contours of `fun`.

    `eq` is drawn as lines, and what `ineq` or `bounds = (lower, upper)` rule out is shaded.
    """
    count = len(_columns(result)["fun"])
    if np.shape(result.x) != (2,) or result.history is None:
        raise ValueError("`result` must have an `x` that is one array of two numbers.")
    points, ax = np.asarray(result.history.x)[:count], _axes(ax, xlabel="x[0]", ylabel="x[1]")
    margin = 0.3 * (np.ptp(points, axis=0).max() or 1)
    lines = np.linspace(points.min(0) - margin, points.max(0) + margin, 200)
    grid = np.stack(np.meshgrid(*lines.T), axis=-1)

    def on_grid(function: Callable[..., Any]) -> np.ndarray:
        def flat(x: Any) -> Any:
            return jnp.concatenate(
                [jnp.ravel(leaf) for leaf in jax.tree.leaves(function(x, *args))]
            )

        return np.moveaxis(np.asarray(jax.vmap(jax.vmap(flat))(grid)), -1, 0)

    heights = on_grid(fun)[0]
    levels = np.unique(np.nanquantile(heights, np.linspace(0.05, 0.98, 14) ** 2))
    ax.contour(*lines.T, heights, levels, colors="0.65", linewidths=0.7, linestyles="solid")
    for values in [] if eq is None else on_grid(eq):
        ax.contour(*lines.T, values, [0], colors="C3")
    margins = [] if ineq is None else list(on_grid(ineq))
    for end, sign in zip(bounds or (None, None), (1, -1), strict=True):
        margins += [] if end is None else list(np.moveaxis(sign * (grid - np.asarray(end)), -1, 0))
    if margins and (least := np.min(margins, axis=0)).min() < 0:
        ax.contourf(*lines.T, least, [least.min(), 0], colors="C3", alpha=0.12)
    ax.plot(*points.T, ".-")
    ax.plot(*points[-1], "*", color="C1", markersize=13)
    return ax


def models(
    fun: Callable[..., Any],
    x: Any,
    ax: _Axes = None,
    *,
    orders: Sequence[int] = (1, 2, 3, 4),
    sigma: float = 0.0,
    direction: Any = 1.0,
    span: tuple[float, float] = (-1, 1),
) -> _Axes:
    """`fun` and its model of each order at the array `x`, along x + t·direction for t in `span`."""
    ax, t, x = (
        _axes(ax, xlabel="step", ylabel="value"),
        np.linspace(*span, 200),
        jnp.asarray(x, float),
    )
    steps = jax.vmap(lambda length: length * jnp.broadcast_to(jnp.asarray(direction), x.shape))(t)
    values = np.asarray(jax.vmap(lambda step: fun(x + step))(steps))
    ax.plot(t, values, "k", linewidth=2.5, label="f")
    for order in orders:
        model = taylor(fun, x, order)
        ax.plot(t, jax.vmap(model, (0, None))(steps, sigma), label=f"p = {order}")
    low, high = np.nanmin(values), np.nanmax(values)
    ax.set_ylim(low - (high - low) / 2, high + (high - low) / 4)
    ax.legend()
    return ax


def _one_predictor(fit: Fit, xdata: Any) -> np.ndarray:
    leaves = jax.tree.leaves(fit._predictors(xdata))
    x = np.asarray(leaves, float).squeeze()
    if x.ndim != 1:
        raise ValueError(f"`xdata` has shape {x.shape}; pass one predictor to plot against.")
    return x


def fit(
    fit: Fit,
    xdata: Any,
    ydata: Any,
    ax: _Axes = None,
    *,
    sigma: Any = None,
    level: float = 0.95,
    prediction: bool = False,
) -> _Axes:
    """The data with any errors `sigma`, the fitted curve, and its confidence band.

    `prediction` adds the band for a new measurement, if the fit had no error for each value.
    """
    x, ax = _one_predictor(fit, xdata), _axes(ax, xlabel="x", ylabel="y")
    fine = np.linspace(np.nanmin(x), np.nanmax(x), 300)
    at = fit._reading[0].of_one(fine)
    errors = None if sigma is None else fit._errors(sigma).squeeze()
    y = fit._values(ydata).ravel()
    ax.errorbar(x, y, errors, fmt=".", color="0.4", elinewidth=0.6, label="data")
    (line,) = ax.plot(fine, fit.predict(at), label="fit")
    shade = functools.partial(ax.fill_between, fine, color=line.get_color())
    shade(*fit.band(at, level), alpha=0.25, label=f"{level:.0%} band")
    if prediction:
        shade(*fit.band(at, level, prediction=True), alpha=0.1, label=f"{level:.0%} prediction")
    ax.legend()
    return ax


def residuals(fit: Fit, xdata: Any, ax: _Axes = None) -> _Axes:
    """The data less the fit, in units of `sigma` if the fit had one."""
    ax = _axes(ax, xlabel="x", ylabel="residual")
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(
        _one_predictor(fit, xdata),
        np.where(np.isnan(fit._data.y), np.nan, -fit.result.residuals),
        ".",
    )
    return ax


def profile(table: Any, ax: _Axes = None) -> _Axes:
    """A table from `studies.performance_profile` or `studies.data_profile`."""
    cost = "ratio" if "ratio" in table else "budget"
    title = "cost over the least" if cost == "ratio" else "cost over n + 1"
    ax = _axes(ax, xlabel=title, ylabel="share solved", ylim=(0, 1.03))
    for method, rows in table.groupby("method", sort=False):
        ax.step(
            [*rows[cost], 1.1 * rows[cost].max()],
            [*rows["share"], rows["share"].max()],
            where="post",
            label=method,
        )
    ax.legend()
    return ax


def sweep(sweep: Any, ax: _Axes = None, *, label: str = "") -> _Axes:
    """A `studies.Sweep`, with a line of the theory's slope through its last point."""
    ax = _axes(ax, xlabel="1/ε", ylabel="evaluations", xscale="log", yscale="log")
    inverse = 1 / sweep.tolerances
    theory = "" if sweep.theory is None else f" (theory {sweep.theory:.2f})"
    (points,) = ax.plot(
        inverse, sweep.evaluations, "o", label=f"{label} {sweep.exponent:.2f}{theory}".strip()
    )
    if sweep.theory is not None:
        ax.plot(
            inverse,
            sweep.evaluations[-1] * (inverse / inverse[-1]) ** sweep.theory,
            color=points.get_color(),
        )
    ax.legend(title="exponent", fontsize="x-small", title_fontsize="small")
    return ax
