import time

import jax


def in_turns(functions, *arguments, budget=1.0):
    """For each: the output, the first call's seconds, and the least of up to seven more.

    They take turns, so that a slow spell of the machine does not fall on one alone.
    """
    outputs, seconds = [None] * len(functions), [[] for _ in functions]
    for turn in range(8):
        for i, function in enumerate(functions):
            if turn < 2 or sum(seconds[i][1:]) < budget:
                began = time.perf_counter()
                outputs[i] = jax.block_until_ready(function(*arguments))
                seconds[i].append(time.perf_counter() - began)
    return [(output, own[0], min(own[1:])) for output, own in zip(outputs, seconds, strict=True)]


def timed(function, *arguments, budget=1.0):
    return in_turns([function], *arguments, budget=budget)[0]


def warm_seconds(program, *arguments, budget=1.5):
    """The output of a program that is already compiled, and the least time of up to seven calls."""
    seconds = []
    while len(seconds) < 7 and sum(seconds) < budget:
        began = time.perf_counter()
        output = jax.block_until_ready(program(*arguments))
        seconds.append(time.perf_counter() - began)
    return output, min(seconds)


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def header(*titles):
    print()
    row(*titles)
    row(*["---"] * len(titles))


def race(task, solvers, argument, accurate):
    """Time each solver, arcjax first, and print its warm time over arcjax's."""
    runs = in_turns(solvers.values(), argument, budget=2.0)
    for name, (output, first, warm) in zip(solvers, runs, strict=True):
        row(task, name, first, warm, warm / runs[0][2], "yes" if accurate(output) else "NO")
