import contextlib
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

ROOT = Path(__file__).parent.parent


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def solved(result, x, tolerance=1e-8):
    assert result.success, result.message
    close(result.x, x, tolerance)


def run_examples(page, wanted):
    """Run a page's blocks of code that are `wanted`, in order, and return what they define."""
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    code, names = "\n".join(filter(wanted, blocks)), {"__name__": "__main__"}
    # A page starts in float32, as a new user does, unless it says otherwise.
    with jax.enable_x64("jax_enable_x64" in code):
        exec(code, names)
    return names


def start_python(code, *arguments, **options):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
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
