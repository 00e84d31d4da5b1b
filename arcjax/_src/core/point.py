"""A point with f and its derivatives there."""

from typing import Any, NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.namespace import xp


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    residual: Array | None = None
    magnitude: Array | None = None  # Σ|Hᵢᵢ|xᵢ², if the model knows the diagonal


class Curvature(NamedTuple):
    """What a model stores of the higher derivatives, in the variables `units`·x."""

    tensors: tuple[Array, ...] = ()
    units: Array | None = None
    rows: Array | None = None  # Jᵀ, whose Gram matrix is in `tensors`
    remainder: Array | None = None  # Σ rᵢ∇²rᵢ, which is zero until `exact`
    exact: Array | None = None  # for a model that can leave those terms out
    pairs: Any = None
    whole: Array | None = None  # for a model that can leave rows of the data out
    draws: Array | None = None  # of a user's tensors, so far

    def hessian(self) -> Array:
        return self.tensors[0] if self.remainder is None else self.tensors[0] + self.remainder

    def product(self, vector: Array) -> Array:
        """With the Hessian, in x's own units. A Jacobian keeps digits that JᵀJ has lost."""
        units = 1.0 if self.units is None else self.units
        vector = units * vector
        if self.rows is None:
            return units * linalg.dot(self.tensors[0], vector)
        image = linalg.dot(self.rows, linalg.dot(self.rows.T, vector))
        return units * (
            image + (0 if self.remainder is None else linalg.dot(self.remainder, vector))
        )

    def diagonal(self) -> Array:
        """√|Hᵢᵢ|, or the Jacobian's column norms, in x's own units."""
        root = xp.sqrt(xp.abs(linalg.diagonal(self.tensors[0])))
        return root if self.units is None else self.units * root

    def measured(self, point: Point) -> Point:
        return point._replace(magnitude=xp.sum((self.diagonal() * point.x) ** 2))
