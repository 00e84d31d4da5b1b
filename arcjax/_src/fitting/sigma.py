"""`sigma`: the values' errors, or their covariance."""

import dataclasses
from typing import Any

import numpy as np

from arcjax._src.backend import checks
from arcjax._src.data import columns, digits, units
from arcjax._src.data.columns import Column
from arcjax._src.fitting.gaps import first_row, refuse
from arcjax._src.fitting.predictors import floating


def in_unit_of_values(column: Column, unit: Any, power: int = 1) -> Column:
    if units.differ(column.unit, unit) and power == 1:
        column = dataclasses.replace(column, unit=units.of_differences(column.unit))
    if column.unit is None or units.differ(column.unit, unit):
        column = column.in_unit("sigma", units.of_differences(unit, power))
    return floating("sigma", column)


class Errors:
    """`whole` is as it was given, and `each` has an error or a variance for each value."""

    def __init__(self, sigma: Any, y: Column) -> None:
        given, shape, count = columns.read("sigma", sigma), y.values.shape, y.values.size
        self.correlated = given.values.shape == (count, count) and count > 1
        self.whole = whole = in_unit_of_values(given, y.unit, 1 + self.correlated)
        if self.correlated:
            diagonal = lambda matrix: matrix.diagonal().reshape(shape)
            masked = np.any(whole.masked) and diagonal(whole.masked)
            self.each = Column(diagonal(whole.values), masked)
        elif whole.values.size == 1 or whole.values.squeeze().shape == shape:
            self.each = whole.spread_over(shape)
        else:
            raise ValueError(
                f"`sigma` has shape {whole.values.shape} and `ydata` has shape {shape}; pass one "
                f"error for each value, or a covariance matrix of shape {(count, count)}."
            )

    @property
    def values(self) -> Any:
        return self.whole.values if self.correlated else self.whole.values.squeeze()

    def check(self, present: np.ndarray, y: Any, absolute: bool) -> None:
        if checks.is_traced(self.each.values):
            return
        each = np.asarray(self.each.values)
        refuse("sigma", each, present & (np.isnan(each) | (np.isinf(each) & self.correlated)))
        if np.any(bad := (each <= 0) & present):
            raise ValueError(
                f"`sigma` is not positive at row {first_row(bad)}; pass positive errors."
            )
        digits.check_range("sigma", each[present])
        if absolute:
            deviations = np.sqrt(np.abs(each)) if self.correlated else each
            digits.check_errors("ydata", y, np.where(present, deviations, np.inf))
        if self.correlated:
            self._check_covariance(np.ix_(present.ravel(), present.ravel()))

    def _check_covariance(self, kept: Any) -> None:
        matrix = np.where(self.whole.masked, np.nan, np.asarray(self.whole.values, float))[kept]
        roots = np.sqrt(np.diagonal(matrix))
        unit = matrix / roots / roots[:, None]
        if not np.allclose(unit, unit.T, atol=1e-5) or np.linalg.eigvalsh(unit)[0] <= 0:
            raise ValueError("`sigma` is no covariance; pass a symmetric positive definite matrix.")
