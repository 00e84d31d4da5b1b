"""How a solve ended."""

import enum

from jax import Array


class Status(enum.IntEnum):
    """How a solve ended. `Result.status` is an integer array that compares with these."""

    CONVERGED = 0
    """The stopping test holds at `x`."""
    MAX_STEPS = 1
    """The solve used all of `max_steps`."""
    PRECISION_LIMIT = 2
    """No step makes progress, and the stopping test does not hold."""
    INFEASIBLE = 3
    """`x` locally minimizes the constraints' violation, which is not zero."""
    UNBOUNDED = 4
    """The objective falls without limit."""
    NONFINITE = 5
    """A function or its gradient is NaN or infinite at the start."""
    INVALID_INPUT = 6
    """A traced value is invalid, such as crossed bounds."""
    STOPPED = 7
    """The callback, the `stop` rule or Ctrl-C stopped the solve."""
    STALLED = 8
    """A published method has no step left that its rules allow."""
    TARGET_REACHED = 9
    """The objective is at most `target`. `x` need not be a minimizer."""
    SLOW_PROGRESS = 10
    """The objective falls too slowly to go on. `x` need not be a minimizer."""
    NO_MINIMIZER = 11
    """The objective has levelled off, while some variables run off or have lost their effect."""


# Within a solve only: it goes on; or its method proposes the point to the certificate.
RUNNING, PROPOSED = -1, -2


def has_derivative(status: Array) -> Array:
    """Whether a solve ended at a solution, or on its way to one."""
    return (status <= Status.PRECISION_LIMIT) | (status >= Status.STOPPED)
