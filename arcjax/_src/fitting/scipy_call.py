"""The arguments of `scipy.optimize.curve_fit`, so that a call written for it works as it stands."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

P = ParamSpec("P")
R = TypeVar("R")

# Derivatives, scaling and stopping are automatic here, so these have nothing to set.
_IGNORED = (
    "check_finite", "jac", "ftol", "xtol", "gtol", "x_scale", "diag", "epsfcn", "diff_step",
    "factor", "col_deriv", "tr_solver", "tr_options", "jac_sparsity", "verbose", "workers", "Dfun",
)  # fmt: skip
_METHODS = ("lm", "trf", "dogbox")
# Both signatures start with six arguments. SciPy's takes these by position too.
_SHARED, _FOLLOWING = 6, ("check_finite", "bounds", "method", "jac")


def _by_name(values: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    if len(values) > len(_FOLLOWING):
        raise TypeError(
            f"curve_fit() takes at most {_SHARED + len(_FOLLOWING)} positional arguments; pass "
            "the others by name."
        )
    named = dict(zip(_FOLLOWING, values, strict=False))
    if twice := named.keys() & keywords.keys():
        raise TypeError(f"curve_fit() got `{twice.pop()}` by position and by name; pass it once.")
    return named | keywords


def _translated(keywords: dict[str, Any]) -> dict[str, Any]:
    own = {}
    for name, value in keywords.items():
        if name in ("maxfev", "max_nfev"):  # 0 and None both mean SciPy's default.
            limit = int(min(float(value), 2**31)) if isinstance(value, numbers.Real) else value
            own |= {"max_steps": limit} if value else {}
        elif name == "method" and isinstance(value, str):
            if value not in _METHODS:
                raise ValueError(
                    f"`method` is {value!r}; pass one such as arcjax.ARC(), or leave it out."
                )
        elif name not in _IGNORED and not (name == "nan_policy" and value is None):
            own["model" if name == "f" else name] = value
    return own


def accepts_scipy_arguments(curve_fit: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(curve_fit)
    def translated(*args: Any, full_output: bool = False, **keywords: Any) -> Any:
        keywords = _translated(_by_name(args[_SHARED:], keywords))
        fit: Any = cast(Any, curve_fit)(*args[:_SHARED], **keywords)
        if not full_output:
            return fit
        details = {"nfev": fit.result.stats.f_evals, "fvec": fit.result.residuals}
        return *fit, details, fit.message, 1 if fit.success else 5

    return cast(Callable[P, R], translated)
