"""Digits that data would lose in JAX's widest dtype.

Rounding is measured against the data's range, since a constant part tells a fit nothing.
"""

from typing import Any

import jax
import numpy as np

from arcjax._src.backend import checks

# Shares of the range: the rounding that a fitted parameter may show in its fourth digit, and that
# which leaves the data some fifty distinct values, and so no longer acts as noise does.
NOTICEABLE, RUINOUS = 1e-4, 1e-2
# Doubles that differ by this share or less are one value, computed in two ways.
_SAME_DOUBLE = 1e-14


def _widest() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _cure(cure: str) -> str:
    wider = ', or call jax.config.update("jax_enable_x64", True)' * (_widest() == np.float32)
    return f"{_widest()}, which JAX is using; {cure}{wider}."


def _may_round(values: Any) -> bool:
    if not isinstance(values, np.ndarray | np.generic) or not values.size:
        return False
    bits = {"f": 1, "c": 0.5, "i": 2, "u": 2}.get(values.dtype.kind, 0) * values.dtype.itemsize
    return bits > _widest().itemsize


def rounding(values: Any) -> Any:
    """What each entry loses."""
    if not _may_round(values):
        return 0.0
    if values.dtype.kind == "c":
        return np.hypot(rounding(values.real), rounding(values.imag))
    exact = values if values.dtype.kind == "f" else values.astype(np.longdouble)
    with np.errstate(all="ignore"):
        return np.abs(exact.astype(_widest()) - exact)


def _ends(name: str, rows: np.ndarray) -> np.ndarray:
    """Each row's least and largest entry, which must be within the dtype's range."""
    ends = np.array([np.fmin.reduce(rows, 1), np.fmax.reduce(rows, 1)], np.longdouble)
    ends = np.where(np.isfinite(ends).all(0), ends, 0)  # Infinity is deliberate.
    size, info = np.abs(ends).max(), np.finfo(_widest())
    if size > info.max or 0 < size < info.tiny:
        raise ValueError(
            f"`{name}` has the size {size:.3g}, outside the range of {_cure('rescale it')}"
        )
    return ends


def check_range(name: str, values: Any) -> None:
    if _may_round(values):
        _ends(name, np.reshape(values, (1, -1)))


def _lost_share(name: str, rows: np.ndarray) -> float:
    ends, info = _ends(name, rows), np.finfo(_widest())
    size, span = np.abs(ends).max(0), ends[1] - ends[0]
    constant = span <= (_SAME_DOUBLE * size if rows.dtype == np.float64 else 0)
    doubtful = ~constant & (info.eps * size > NOTICEABLE * span)
    if not doubtful.any():
        return 0.0
    return float(np.max(np.fmax.reduce(rounding(rows[doubtful]), 1) / span[doubtful]))


def check(name: str, values: Any, refused: float, by_column: bool = False) -> None:
    """Refuse rounding above this share of the range, and warn of any other that is noticeable.

    With `by_column`, the array holds several predictors, each with a range of its own.
    """
    if not _may_round(values):
        return
    rows = np.reshape(values, (1, -1))
    if by_column and values.ndim > 1:
        tall = values.ndim == 2 and len(values) > values.shape[1]
        rows = values.T if tall else values.reshape(len(values), -1)
    parts = (np.real(rows), np.imag(rows)) if values.dtype.kind == "c" else (rows,)
    share = max(_lost_share(name, part) for part in parts)
    if share <= NOTICEABLE:
        return
    message = (
        f"`{name}` varies by too little beside its size, and loses {share:.2%} of its range in "
        + _cure("subtract an offset")
    )
    if share > refused:
        raise ValueError(message)
    checks.warn(message)


def check_errors(name: str, values: Any, sigma: Any) -> None:
    """Refuse values whose rounding would outweigh their known errors."""
    if _may_round(values) and np.any(rounding(values) > sigma):
        raise ValueError(
            f"`{name}` is rounded by more than `sigma` in {_cure('subtract an offset')}"
        )


def check_integers(name: str, values: Any) -> None:
    """Refuse those that would wrap around in JAX's widest integers."""
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if dtype == values.dtype or not values.size:
        return
    ends = int(values.min()), int(values.max())
    if ends[0] < np.iinfo(dtype).min or ends[1] > np.iinfo(dtype).max:
        raise ValueError(
            f"`{name}` holds {max(ends, key=abs):,}, which does not fit in {dtype}; subtract an "
            'offset, or call jax.config.update("jax_enable_x64", True).'
        )
