"""Nonlinear optimization for JAX by adaptive regularization."""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from arcjax._src.api.checkpoint import load, save
from arcjax._src.api.chunks import sum_over_chunks
from arcjax._src.api.composite import minimize_composite
from arcjax._src.api.least_squares import least_squares
from arcjax._src.api.minimize import minimize
from arcjax._src.api.sets import Ball, Box, Projection, Simplex
from arcjax._src.api.taylor import Taylor, taylor
from arcjax._src.core.algorithm import Method
from arcjax._src.core.result import History, Multipliers, Result, Stats
from arcjax._src.core.status import Status
from arcjax._src.drivers.monitor import Iterate
from arcjax._src.drivers.programs import driver
from arcjax._src.fitting.curve_fit import curve_fit
from arcjax._src.fitting.fit import Fit
from arcjax._src.fitting.likelihood import LikelihoodFit, likelihood_fit
from arcjax._src.fitting.starts import Minima
from arcjax._src.methods.arp.method import ARC, COCARC, ARp, ARpCC
from arcjax._src.methods.arp.own_steps import Model
from arcjax._src.methods.ssarcqk.method import ARCqK, SSARCqK
from arcjax._src.methods.two_phase.method import SSSD, ARpGC, ShortStepARC
from arcjax._src.models.quasi_newton import LBFGS
from arcjax._src.subproblems.base import Cauchy
from arcjax._src.subproblems.dense import Dense
from arcjax._src.subproblems.lanczos import Lanczos
from arcjax._src.subproblems.sigma import ClassicSigma, InterpolatedSigma, Trial

if _TYPE_CHECKING:
    from arcjax import optax as optax
    from arcjax import plot as plot
    from arcjax import studies as studies

__version__ = "0.2.0"
__all__ = [
    "ARC",
    "COCARC",
    "LBFGS",
    "SSSD",
    "ARCqK",
    "ARp",
    "ARpCC",
    "ARpGC",
    "Ball",
    "Box",
    "Cauchy",
    "ClassicSigma",
    "Dense",
    "Fit",
    "History",
    "InterpolatedSigma",
    "Iterate",
    "Lanczos",
    "LikelihoodFit",
    "Method",
    "Minima",
    "Model",
    "Multipliers",
    "Projection",
    "Result",
    "SSARCqK",
    "ShortStepARC",
    "Simplex",
    "Stats",
    "Status",
    "Taylor",
    "Trial",
    "curve_fit",
    "driver",
    "least_squares",
    "likelihood_fit",
    "load",
    "minimize",
    "minimize_composite",
    "save",
    "sum_over_chunks",
    "taylor",
]


def __getattr__(name: str) -> _Any:
    """These modules load on first use, since what they import is slow or optional."""
    if name in ("optax", "plot", "studies"):
        return _importlib.import_module(f"arcjax.{name}")
    raise AttributeError(f"module 'arcjax' has no attribute {name!r}")
