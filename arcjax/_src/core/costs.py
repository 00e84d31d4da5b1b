"""What a function costs, and so what its second derivatives do."""

from typing import NamedTuple

# Costs are in units of one simple operation on one entry, in which a matrix product makes this
# many multiplications.
MULTIPLICATIONS = 16
# The most entries in the tangents of one array. More columns of a Hessian go in batches.
MOST_TANGENTS = 2**25
# Below this cost the solver's own work, some tens of microseconds a step, outweighs the function's.
COSTLY = 50_000


class Cost(NamedTuple):
    """Of evaluating a function."""

    data: float = 0  # reading its constants, which is done once for any number of tangents
    own: float = 0  # the rest, which each tangent does again
    width: int = 1  # the largest array that it computes
    rows: int = 0  # of the data that it sums over
    chunk: int = 0  # how many of those it takes at one time

    @property
    def total(self) -> float:
        return self.data + self.own

    @property
    def matters(self) -> bool:
        return self.total >= COSTLY

    @property
    def columns(self) -> int:
        """Of a Hessian, in one batch."""
        return max(1, MOST_TANGENTS // self.width)

    def of_hessian(self, size: int, stride: int = 1) -> float:
        """In gradients: to form it from one row in every `stride`, and to factor it a few times."""
        forming = -(-size // (self.columns * stride)) * self.data + size * self.own
        return (forming / stride + size**3 / (2 * MULTIPLICATIONS)) / max(self.total, 1)
