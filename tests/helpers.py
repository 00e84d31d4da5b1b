import contextlib
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import arcjax
from arcjax._src.backend.config import own_modes
from arcjax._src.backend.namespace import on_host
from arcjax._src.certificate import path as paths
from arcjax._src.certificate.verdict import certify
from arcjax._src.core.algorithm import Candidate
from arcjax._src.core.problem import Goal
from arcjax._src.drivers.host import Host, Record

ROOT = Path(__file__).parent.parent


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def solved(result, x, tolerance=1e-8):
    assert result.success, result.message
    close(result.x, x, tolerance)


@own_modes()
def verdict_at(problem, x, origin, multipliers=(), farthest=0.0, dtype=float):
    """The certificate's, for a point that was reached from `origin`."""
    x, origin, multipliers = (np.asarray(v, dtype) for v in (x, origin, multipliers))
    with on_host(Host(Record(), x.size, x.dtype, stays=True), x.dtype):
        path = paths.Path.starting(origin, None).through(x, problem.oracle.objective(origin), True)
        path = path._replace(extent=np.maximum(path.extent, farthest))
        return certify(problem, Goal(), Candidate(x, multipliers), path, np.int32(0), np.True_)


def heating(side):
    """The least heating of a plate that brings it near a given temperature."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian = scipy.sparse.kronsum(line, line).tocsc()

    def eq(x, level):
        y = jnp.pad(x[0], 1)
        return 4 * x[0] - y[2:, 1:-1] - y[:-2, 1:-1] - y[1:-1, 2:] - y[1:-1, :-2] - x[1]

    cost = lambda x, level: jnp.sum((x[0] - level) ** 2 + x[1] ** 2)
    solve = lambda level: arcjax.minimize(cost, np.zeros((2, side, side)), (level,), eq=eq)
    normal = scipy.sparse.eye_array(side**2) + laplacian @ laplacian
    state = scipy.sparse.linalg.spsolve(normal.tocsc(), np.ones(side**2))
    return solve, np.stack([state, laplacian @ state]).reshape(2, side, side)


def run_examples(page, wanted):
    """Run a page's blocks of code that are `wanted`, in order, and return what they define."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    code, names = "\n".join(filter(wanted, blocks)), {"__name__": "__main__"}
    # A page starts in float32, as a new user does, unless it says otherwise.
    with jax.enable_x64("jax_enable_x64" in code):
        exec(code, names)
    return names


def start_python(code, *arguments, **options):
    # A shell's background job inherits an order to ignore Ctrl-C.
    hearing = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", hearing + textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def output_of(process):
    try:
        output, errors = process.communicate(timeout=200)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return output


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "backend_compile" in event else None
)


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program compiled meanwhile."""
    before, seen = len(_compiled), []
    yield seen
    seen += _compiled[before:]


def wood(x, constant):
    """Its only minimizer is (1, 1, 1, 1). A curved valley leads there from a saddle."""
    valleys = 100 * (x[1] - x[0] ** 2) ** 2 + 90 * (x[3] - x[2] ** 2) ** 2
    coupled = 10.1 * ((x[1] - 1) ** 2 + (x[3] - 1) ** 2) + 19.8 * (x[1] - 1) * (x[3] - 1)
    return valleys + (1 - x[0]) ** 2 + (1 - x[2]) ** 2 + coupled + constant
