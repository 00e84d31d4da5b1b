"""LDLᵀ without pivoting for a symmetric band matrix, as scans that any platform can run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from arcjax._src.kernels.control import scan


class BandFactor(NamedTuple):
    below: Array  # row i holds L's column i, under the diagonal
    pivots: Array

    def solve(self, right: Array) -> Array:
        """For each column of `right`."""
        width = self.below.shape[1]
        if width == 0:
            return right / self.pivots[:, None]

        def down(owed: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = row[1] - owed[0]
            return jnp.pad(owed[1:], ((0, 1), (0, 0))) + row[0][:, None] * entry, entry

        def up(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = row[1] - jnp.sum(row[0][:, None] * later, axis=0)
            return jnp.concatenate([entry[None], later[:-1]]), entry

        zeros = jnp.zeros((width, right.shape[1]), right.dtype)
        half = scan(down, zeros, (self.below, right))[1] / self.pivots[:, None]
        return scan(up, zeros, (self.below, half), reverse=True)[1]


def band_factor(band: Array) -> BandFactor:
    """Row i of `band` holds the matrix's column i, from the diagonal down."""
    width = band.shape[1] - 1
    if width == 0:
        return BandFactor(band[:, 1:], band[:, 0])

    def eliminate(owed: Array, column: Array) -> tuple[Array, Array]:
        """`owed` is what earlier pivots take from the next `width` rows and columns."""
        pivot, rest = column[0] - owed[0, 0], column[1:] - jnp.pad(owed[0, 1:], (0, 1))
        below = rest / pivot
        owed = jnp.pad(owed[1:, 1:], (0, 1)) + rest[:, None] * below
        return owed, jnp.concatenate([pivot[None], below])

    columns = scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]
    return BandFactor(columns[:, 1:], columns[:, 0])
