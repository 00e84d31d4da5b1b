"""What `curve_fit` and `likelihood_fit` do alike, before and after their solve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arcjax._src.api import dispatch
from arcjax._src.api.call import Call, describe
from arcjax._src.backend import checks
from arcjax._src.fitting import parameters, starts
from arcjax._src.fitting.objective import Objective


def _holding(call: Call, fixed: Any) -> Call:
    held, values = parameters.fixing(fixed, call.loss and call.function, call.start)
    if not held.any():
        return call
    if call.within is not None:
        raise ValueError(
            f"`fixed` cannot be used with `within`; close `{call.name}` over the value."
        )
    ends = call.bounds or (-np.inf, np.inf)
    lower, upper = (checks.numpy_for(values, ends).where(held, values, end) for end in ends)
    return call._replace(bounds=(lower, upper))


def described(
    name: str,
    function: Callable[..., Any],
    start: Any,
    args: Any,
    fixed: Any,
    others: Any,
    **keywords: Any,
) -> Call:
    call = describe(name, function, start, args, **keywords)
    return starts.with_starts(call if fixed is None else _holding(call, fixed), others)


def finished(objective: Objective, fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {
        "result": dispatch.trimmed(fields["result"], objective.call),
        "minima": starts.trimmed(fields["minima"]),
        "_objective": objective.kept(),
    }
