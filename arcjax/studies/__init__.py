"""Experiments from the papers, and tools to compare methods. Tables need pandas."""

from arcjax.studies._compare import Problem, compare, data_profile, performance_profile
from arcjax.studies._ssarcqk import decay_fit, from_sif2jax, maratos, ssarcqk_table
from arcjax.studies._sweep import Sweep, sweep
from arcjax.studies._worst_case import (
    WorstCase,
    slow_arc,
    slow_holder,
    slow_newton,
    slow_steepest_descent,
)

__all__ = [
    "Problem",
    "Sweep",
    "WorstCase",
    "compare",
    "data_profile",
    "decay_fit",
    "from_sif2jax",
    "maratos",
    "performance_profile",
    "slow_arc",
    "slow_holder",
    "slow_newton",
    "slow_steepest_descent",
    "ssarcqk_table",
    "sweep",
]
