"""Evaluations against the tolerance."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from arcjax._src.api.minimize import minimize


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The outcome of `sweep`.

    Attributes:
        tolerances: The values of ε.
        evaluations: For each, the evaluations spent; NaN where the solve did not succeed.
        exponent: The q that fits evaluations ≈ C·ε^(−q) best, on logarithmic scales.
        theory: The theory's q, if given.
    """

    tolerances: np.ndarray
    evaluations: np.ndarray
    exponent: float
    theory: float | None


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    tolerances: Sequence[float],
    *,
    theory: float | None = None,
    **keywords: Any,
) -> Sweep:
    """Run `minimize` at each `tol`, with the same other `keywords`, and fit the growth in cost."""
    tols = np.asarray(tolerances, float)
    if tols.ndim != 1 or tols.size < 2 or not np.all(tols > 0):
        raise ValueError(f"`tolerances` is {tolerances}; pass two or more positive numbers.")
    keywords.setdefault("max_steps", 100_000)
    results = [minimize(fun, x0, tol=float(tol), **keywords) for tol in tols]
    counts = np.array(
        [result.stats.f_evals if result.success else np.nan for result in results], float
    )
    solved = np.isfinite(counts)
    slope = (
        np.polyfit(np.log(tols[solved]), np.log(counts[solved]), 1)[0]
        if solved.sum() > 1
        else np.nan
    )
    return Sweep(tols, counts, -float(slope), theory)
