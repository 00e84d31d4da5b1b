"""A small computation outside a solve, such as a fit's quantile, with nothing to compile."""

from collections.abc import Callable
from typing import Any

import jax

from arcjax._src.backend.config import own_modes
from arcjax._src.backend.namespace import on_host
from arcjax._src.drivers.host import Host, Record
from arcjax._src.drivers.placement import placement_of
from arcjax._src.drivers.programs import forced, to_device
from arcjax._src.tracing.numpy_program import to_numpy
from arcjax._src.tracing.packing import Packed


def plainly(function: Callable[..., Any], in_jax: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on the host if its arrays are the CPU's, and otherwise `in_jax`.

    The first array among the arguments has the dtype to compute in.
    """

    def call(*arguments: Any) -> Any:
        given = Packed.of(arguments)
        placement = placement_of(given.arrays)
        hosted = placement.platform == "cpu" and placement.on_first_device
        with own_modes():
            if not hosted or forced.get() == "compiled":
                return in_jax(*arguments)
            arrays = [to_numpy(array, jax.typeof(array).dtype) for array in given.arrays]
            host = Host(Record(), 1, arrays[0].dtype, stays=True)
            host.hold(arrays)
            with on_host(host, arrays[0].dtype):
                output = function(*Packed(arrays, given.rest).unpack())
        return to_device(output)

    return call
