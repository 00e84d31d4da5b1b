"""Check right answers in both dtypes, then time each workload beside its peers.

Compiling takes most of the time, so it is spread over processes. The workloads are timed one at a
time, once all are compiled.
"""

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version

import jax

from benchmarks.gpu.checks import CHECKS
from benchmarks.gpu.workloads import ON_THE_CPU, WORKLOADS
from benchmarks.timing import header, row, warm_seconds

DTYPES = ("float32", "float64")
# Each process holds about half a gigabyte of the card's memory.
MOST_PROCESSES = 16


def failure(kind, name, dtype):
    """What went wrong in one check, or `None`."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    try:
        CHECKS[kind][name]()
    except Exception as error:
        return f"{kind}, {name}, {dtype}: {type(error).__name__}: {error}"[:300]
    finally:
        jax.clear_caches()
    return None


def compiled_race(task):
    """The race, and for each solver its compiled program and the arguments on its device."""
    jax.config.update("jax_enable_x64", True)
    race = WORKLOADS[task](full=jax.default_backend() != "cpu")
    programs = {}
    for name, solver in race.solvers.items():
        device = jax.devices("cpu" if name == ON_THE_CPU else None)[0]
        arguments = jax.device_put(race.arguments, device)
        if race.bare:
            solver(*arguments)
        else:
            solver = jax.jit(solver).lower(*arguments).compile()
        programs[name] = solver, arguments
    return race, programs


def timed_race(task, all_compiled, device_lock):
    """For each solver: its name, its seconds, its most steps, and whether it was accurate."""
    try:
        race, programs = compiled_race(task)
    finally:
        all_compiled.wait()
    rows = []
    with device_lock:
        for name, (program, arguments) in programs.items():
            (answer, counts), seconds = warm_seconds(program, *arguments)
            steps = int(getattr(counts, "steps", counts).max())
            rows.append((name, seconds, steps, "yes" if race.accurate(answer) else "NO"))
            if race.limit is not None:
                rows.append(("the memory's limit", race.limit(counts), "", ""))
    return rows


def run_checks(context):
    """Whether all passed."""
    with ProcessPoolExecutor(min(os.cpu_count(), MOST_PROCESSES), context) as pool:
        runs = {
            (kind, dtype): [pool.submit(failure, kind, name, dtype) for name in checks]
            for kind, checks in CHECKS.items()
            for dtype in DTYPES
        }
    failures = {key: [run.result() for run in own if run.result()] for key, own in runs.items()}
    header("checks passed", *DTYPES)
    for kind, checks in CHECKS.items():
        row(kind, *(f"{len(checks) - len(failures[kind, d])} of {len(checks)}" for d in DTYPES))
    messages = [message for own in failures.values() for message in own]
    print("", *messages, sep="\n", flush=True)
    return not messages


def run_races(context, tasks):
    """Whether arcjax was accurate in all."""
    with context.Manager() as manager, ProcessPoolExecutor(len(tasks), context) as pool:
        shared = manager.Barrier(len(tasks)), manager.Lock()
        runs = [pool.submit(timed_race, task, *shared) for task in tasks]
        header("task", "solver", "warm, s", "over arcjax's", "steps", "accurate")
        for task, run in zip(tasks, runs, strict=True):
            # One workload's failure, such as a lack of memory, must not hide the others' rows.
            if error := run.exception():
                print(f"{task}: {type(error).__name__}: {error}"[:300], flush=True)
                continue
            rows = run.result()
            for name, seconds, *others in rows:
                row(task, name, seconds, seconds / rows[0][1], *others)
    return all(not run.exception() and run.result()[0][-1] == "yes" for run in runs)


def main():
    known = ["checks", *WORKLOADS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=known, help=", ".join(known))
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(known):
        parser.error(f"no such part: {', '.join(unknown)}")

    # Each process would otherwise reserve three quarters of the card's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    began = time.monotonic()
    context = multiprocessing.get_context("spawn")
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "optax", "optimistix"))
    print(f"{jax.devices()[0].device_kind}, {os.cpu_count()} CPU cores; {versions}", flush=True)
    right = "checks" not in parts or run_checks(context)
    if tasks := [part for part in parts if part in WORKLOADS]:
        right &= run_races(context, tasks)
    print(f"\nThis took {time.monotonic() - began:.0f} s.")
    sys.exit(not right)
