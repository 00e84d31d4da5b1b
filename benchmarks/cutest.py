"""Small CUTEst problems from `sif2jax`. The answers are judged here, not by the solvers."""

import functools

import jax
import numpy as np
from scipy.stats import gmean

import arcjax
from benchmarks import peers
from benchmarks.timing import header, row, timed

UNCONSTRAINED = """BARD BEALE BOX3 BROWNBS CHNROSNB CUBE DENSCHNC ENGVAL2 EXPFIT GAUSSIAN HAIRY
    HATFLDD JENSMP KOWOSB OSBORNEB ROSENBR"""
CONSTRAINED = "BT2 BT6 BT11 HS39 HS47 HS65 HS71 HS77 HS83 HS100 HS104 HS114"


@functools.cache
def sources():
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    return {source.name: source for source in sif2jax.problems}


def unconstrained_solvers(problem):
    return {
        "arcjax": jax.jit(lambda x: arcjax.minimize(problem.fun, x, tol=1e-6).x),
        "Optimistix BFGS": peers.bfgs(problem.fun),
        "Optax L-BFGS": peers.lbfgs(problem.fun, 1e-6),
        "SciPy trust-exact": peers.trust_region(problem.fun, 1e-6, dense=True),
    }


def constrained_solvers(problem):
    return {
        "arcjax": jax.jit(
            lambda x: arcjax.minimize(problem.fun, x, tol=1e-8, **problem.keywords).x
        ),
        "SciPy SLSQP": peers.slsqp(problem.fun, **problem.keywords),
        "Ipopt": peers.ipopt(problem.fun, problem.x0, **problem.keywords),
    }


def value_if_feasible(problem, x):
    given = problem.keywords
    margins = [-np.abs(given["eq"](x))] if "eq" in given else []
    margins += [given["ineq"](x)] if "ineq" in given else []
    feasible = all(np.min(margin) >= -1e-6 for margin in margins)
    return float(problem.fun(x)) if feasible else np.inf


def suite(title, problems, solvers_for):
    values, times = [], []
    for problem in problems:
        runs = {
            name: timed(solve, problem.x0, budget=0.1)
            for name, solve in solvers_for(problem).items()
        }
        values.append([value_if_feasible(problem, run[0]) for run in runs.values()])
        times.append([run[1:] for run in runs.values()])
        jax.clear_caches()
    values, times = np.array(values), np.array(times)
    best = np.nanmin(values, axis=1, keepdims=True)
    solved = values <= best + 1e-6 * np.maximum(np.abs(best), 1)
    for i, name in enumerate(runs):
        both = solved[:, 0] & solved[:, i]
        first, warm = gmean(times[both, i] / times[both, 0])
        row(title, name, f"{solved[:, i].sum()} of {len(solved)}", first, warm)


def run():
    header(
        "suite",
        "solver",
        "at the best value",
        "first call over arcjax's",
        "warm time over arcjax's",
    )
    for title, names, solvers in (
        ("unconstrained", UNCONSTRAINED, unconstrained_solvers),
        ("constrained", CONSTRAINED, constrained_solvers),
    ):
        suite(
            title, [arcjax.studies.from_sif2jax(sources()[name]) for name in names.split()], solvers
        )
