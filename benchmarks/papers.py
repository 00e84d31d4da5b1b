"""The experiments of docs/papers.md that take every suitable problem of `sif2jax`."""

import itertools
import multiprocessing

import jax
import numpy as np
import pandas as pd
from scipy.stats import gmean

import arcjax
from arcjax import studies
from arcjax.studies._ssarcqk import _PRINTED
from benchmarks.cutest import sources
from benchmarks.timing import header, row

ORDERS = (2, 3, 4)
SMALL = 200  # variables
SOLVE_SECONDS = 60
TABLE_ROW_SECONDS = 300  # up to four solves, of up to 10⁴ variables


def size(name):
    return np.size(sources()[name].y0)


def each_within(seconds, function, calls):
    """Yield each call's arguments with its value, or with `None` if the time runs out.

    They run in a second process, since a compilation cannot be interrupted in this one.
    """
    waiting = list(calls)
    while waiting:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(size, waiting[0][:1])  # the import is not on the clock
            while waiting:
                call = waiting.pop(0)
                try:
                    yield call, pool.apply_async(function, call).get(seconds)
                except multiprocessing.TimeoutError:
                    yield call, None
                    break


def evaluations(name, order):
    """Those of f, or `None` if the answer is not stationary."""
    jax.clear_caches()
    problem = studies.from_sif2jax(sources()[name])
    result = problem.solve(method=arcjax.ARp(order), tol=1e-6, max_steps=5000)
    stationary = np.max(np.abs(jax.grad(problem.fun)(result.x))) <= 1e-5
    return int(result.stats.f_evals) if stationary else None


def orders():
    import sif2jax

    names = [source.name for source in sif2jax.unconstrained_minimisation_problems]
    calls = itertools.product([name for name in names if size(name) <= SMALL], ORDERS)
    counts = pd.Series(dict(each_within(SOLVE_SECONDS, evaluations, calls)), dtype=float).unstack()
    header("order", "solved", "evaluations over order 2's", "fewer on", "more on")
    for order in ORDERS:
        ratios = (counts[order] / counts[2]).dropna()
        solved = f"{counts[order].count()} of {len(counts)}"
        row(order, solved, gmean(ratios), sum(ratios < 1), sum(ratios > 1))


def table_row(name):
    jax.clear_caches()
    return studies.ssarcqk_table([studies.from_sif2jax(sources()[name])], max_size=size(name))


def ssarcqk():
    calls, tables = [(name,) for name in _PRINTED if name in sources()], []
    columns = ["problem", "method", "n", "printed_n", "status", "f_evals", "printed_f_evals"]
    header(*columns)
    for (name,), table in each_within(TABLE_ROW_SECONDS, table_row, calls):
        if table is None:
            row(name, "", "", "", "out of time", "", "")
            continue
        tables.append(table)
        for cells in table[columns].itertuples(index=False):
            row(*cells)
    header("method", "successes", "at the printed size", "their evaluations over the printed")
    for method, runs in pd.concat(tables).groupby("method"):
        alike = runs[runs["success"] & (runs["n"] == runs["printed_n"])]
        ratio = gmean(alike["f_evals"] / alike["printed_f_evals"])
        row(method, f"{runs['success'].sum()} of {len(runs)}", len(alike), ratio)
