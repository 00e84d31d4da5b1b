import argparse

import jax

from benchmarks import costs, cutest, first, fitting, learning, papers, reuse, workloads
from benchmarks.timing import header

tasks = {task.__name__: task for task in (*learning.WORKLOADS, *workloads.WORKLOADS)}
suites = {
    "first": first.run,
    "costs": costs.run,
    "closures": reuse.closures,
    "fitting": fitting.run,
    "cutest": cutest.run,
}
long = {"programs": reuse.programs, "orders": papers.orders, "ssarcqk": papers.ssarcqk}


def main():
    parser = argparse.ArgumentParser(description="Time arcjax beside its peers.")
    known = [*tasks, *suites, *long]
    parser.add_argument("parts", nargs="*", default=[*tasks, *suites], help=", ".join(known))
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(known):
        parser.error(f"no such part: {', '.join(unknown)}")

    jax.config.update("jax_enable_x64", True)
    # On an accelerator, the peers would otherwise round their products more coarsely than arcjax.
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    if chosen := [tasks[part] for part in parts if part in tasks]:
        header("task", "solver", "first call, s", "warm, s", "over arcjax's", "accurate")
        print("", *filter(None, [task() for task in chosen]), sep="\n")
    for part in parts:
        if part not in tasks:
            (suites | long)[part]()


if __name__ == "__main__":
    main()
