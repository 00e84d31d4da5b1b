"""The units in which steps are measured. They follow the user's own choice of units."""

from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import select
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg.matrices import Matrix
from arcjax._src.methods.units import row_units, variable_units

# The share of its unit that a row keeps at each step, since its gradient may vanish on the way.
ROW_MEMORY = 0.9


class Scaling(NamedTuple):
    sizes: Array  # the largest |x| so far, or a guess at it; 0 for a fixed variable
    first_variables: Array  # their units when the barrier started
    rows: Array
    objective: Array

    @staticmethod
    def unknown(x: Array, rows: int) -> "Scaling":
        ones = xp.ones_like(x)
        return Scaling(0 * ones, ones, xp.ones(rows, x.dtype), xp.ones((), x.dtype))

    @property
    def variables(self) -> Array:
        return variable_units(self.sizes)

    def following(
        self,
        x: Array,
        free: Array,
        constraints: tuple[Array, Array, Matrix],
        starts: Array,
        adapts: Array,
    ) -> "Scaling":
        """At a new x, where the `constraints` have these values, shortfalls and Jacobian.

        The rows keep their units unless the solve `starts`, or the scaling `adapts`.
        """
        values, shortfalls, jacobian = constraints
        grown = self._replace(sizes=xp.maximum(self.sizes, free * xp.abs(x)))
        variables = grown.variables
        rows = row_units(jacobian, free * variables, values, shortfalls)
        first = grown._replace(first_variables=variables, rows=rows + (rows == 0))
        rows = xp.where(adapts, xp.maximum(rows, ROW_MEMORY * self.rows), self.rows)
        return select(starts, first, grown._replace(rows=rows))
