"""Methods side by side, over a list of problems."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from arcjax._src.api.minimize import minimize
from arcjax._src.core import display
from arcjax._src.core.algorithm import Method
from arcjax._src.core.result import Result
from arcjax._src.core.status import Status
from arcjax._src.tracing.variables import Layout


@dataclasses.dataclass(frozen=True)
class Problem:
    """A named call of `minimize`.

    Attributes:
        name: Its label in tables.
        fun: The objective.
        x0: The start.
        keywords: Any others of `minimize`, such as `bounds` and `eq`.
    """

    name: str
    fun: Callable[..., Any]
    x0: Any
    keywords: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def solve(self, **keywords: Any) -> Result:
        """Call `minimize`, with these keywords too."""
        return minimize(self.fun, self.x0, **{**self.keywords, **keywords})


def compare(
    problems: Iterable[Problem], methods: Mapping[str, Method | None], **keywords: Any
) -> Any:
    """Solve each problem by each method, passing `keywords` to `minimize`.

    Returns:
        A data frame with a row for each pair: `problem`, `method`, `n`, `success`, `status`, `fun`,
        `optimality`, `violation`, the fields of `Stats`, and `seconds` for a second, compiled run.
    """
    rows = []
    for problem in problems:
        for label, method in methods.items():
            result = jax.block_until_ready(problem.solve(method=method, **keywords))
            began = time.perf_counter()
            jax.block_until_ready(problem.solve(method=method, **keywords))
            seconds = time.perf_counter() - began
            numbers = {
                name: getattr(result, name)
                for name in ("success", "fun", "optimality", "violation")
            }
            rows.append(
                {
                    "problem": problem.name,
                    "method": label,
                    "n": Layout(result.x).size,
                    "status": Status(int(result.status)).name,
                }
                | {name: value.item() for name, value in (numbers | vars(result.stats)).items()}
                | {"seconds": seconds}
            )
    return display.data_frame(rows)


def _profile(table: Any, costs: Any, name: str) -> Any:
    """For each method, the share of problems solved within each cost that occurs."""
    levels, count = np.unique(costs[np.isfinite(costs)]), table["problem"].nunique()
    rows = [
        {"method": method, name: level, "share": float(np.sum(own <= level)) / count}
        for method, own in costs.groupby(table["method"], sort=False)
        for level in levels
    ]
    return display.data_frame(rows)


def performance_profile(table: Any, cost: str = "f_evals") -> Any:
    """Dolan and Moré's (2002) profile of a `compare` table, as `method`, `ratio` and `share`.

    `share` is that of the problems which a method solves within `ratio` times the least `cost`.
    """
    costs = table[cost].where(table["success"], np.inf)
    least = costs.groupby(table["problem"]).transform("min")
    return _profile(table, (costs / least).mask((costs == least) & table["success"], 1.0), "ratio")


def data_profile(table: Any, cost: str = "f_evals") -> Any:
    """Moré and Wild's (2009) profile of a `compare` table, as `method`, `budget` and `share`.

    `share` is that of the problems which a method solves within `budget`·(n + 1) of `cost`.
    """
    return _profile(table, table[cost].where(table["success"], np.inf) / (table["n"] + 1), "budget")
