"""The words of a fit's report, and of its warnings."""

from typing import Any

import numpy as np

from arcjax._src.fitting.starts import Minima

# A report lists at most so many correlations and minima, and no correlation weaker than this.
MOST_LISTED, WEAK_CORRELATION = 6, 0.1

NO_COVARIANCE = (
    "Covariance of the parameters could not be estimated: the data do not determine them all, no "
    "degree of freedom is left, or a variance overflows. Read `stderr`, and fix the parameters for "
    "which it is infinite, or try another `p0`."
)
LOST_PROFILE = (
    "Some ends of the profile intervals are NaN: a profile went below the fit, its solves did not "
    "converge, or the function has changed since. Fit again with `starts`, and with `bounds` "
    "for the function's domain."
)


def notes(x: Any, bounds: Any, multipliers: Any) -> list[str]:
    """A barrier stops short of a bound that holds, so its multiplier counts too."""
    if bounds is None:
        return [""] * len(x)
    lower, upper = map(np.asarray, bounds)
    held = np.zeros_like(x) if multipliers is None else multipliers
    cases = [lower == upper, (x <= lower) | (held > 0), (x >= upper) | (held < 0)]
    return np.select(cases, ["fixed", "at lower bound", "at upper bound"], "").tolist()


def table(columns: dict[str, Any]) -> tuple[list[str], list[tuple[Any, ...]]]:
    errors = [f"{error:.3g}" for error in columns["stderr"]]
    rows = zip(columns["parameter"], columns["value"], errors, columns["note"], strict=True)
    return ["parameter", "value", "stderr", ""], list(rows)


def _listed(entries: list[str], total: int, separator: str) -> str:
    return separator.join(entries + [f"and {total - len(entries)} more"] * (total > len(entries)))


def correlations(names: list[str], matrix: np.ndarray) -> list[str]:
    rows, columns = np.nonzero(np.triu(np.abs(matrix) >= WEAK_CORRELATION, 1))
    strongest = np.argsort(-np.abs(matrix[rows, columns]), kind="stable")[:MOST_LISTED]
    pairs = zip(rows[strongest], columns[strongest], strict=True)
    entries = [f"{names[i]}, {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs]
    return [f"Correlations: {_listed(entries, len(rows), '; ')}."] if entries else []


def minima(found: Minima | None) -> list[str]:
    counts = np.asarray(() if found is None else found.count)
    if found is None or not (total := int(np.count_nonzero(counts))):
        return []
    pairs = list(zip(np.asarray(found.fun), counts, strict=True))[: min(total, MOST_LISTED)]
    entries = [f"{fun:.6g} ({count})" for fun, count in pairs]
    return [f"The objective at each minimum, and its starts: {_listed(entries, total, ', ')}."]
