"""A Griffe extension that shows the constructors which users call, and no others."""

import inspect
from typing import Any

import equinox as eqx
import griffe

import arcjax


def _constructor(module: type) -> griffe.Function:
    """Equinox generates it, so it is not in the source."""
    parameters = [
        griffe.Parameter(
            each.name,
            kind=griffe.ParameterKind[each.kind.name.lower()],
            default=None if each.default is each.empty else repr(each.default),
        )
        for each in inspect.signature(module.__init__).parameters.values()
        if not each.name.startswith("_")
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))


class Constructors(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name in arcjax.__all__:
            value = getattr(arcjax, name)
            if isinstance(value, type):
                shown = pkg.modules_collection[f"{value.__module__}.{value.__name__}"]
                shown.members.pop("__init__", None)
                if issubclass(value, eqx.Module):
                    shown.set_member("__init__", _constructor(value))
