"""One BLAS thread for the host's small matrices.

NumPy, SciPy and XLA each have a pool of threads, and BLAS's threads keep their cores busy for a
while after each call. A step that turns to another pool then waits milliseconds for a core.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

# From this many variables on, a dense factor takes long enough to gain from more threads.
THREADED_FROM = 1000

_lock = threading.Lock()
# The limit holds for the whole process, so the first solve sets it and the last one lifts it.
_solves = 0
_limit = contextlib.ExitStack()


@functools.cache
def _controller(has_scipy: bool) -> ThreadpoolController:
    """It takes milliseconds to find the libraries. SciPy's own BLAS is loaded with its `linalg`."""
    return ThreadpoolController()


@contextlib.contextmanager
def threads_for(size: int) -> Iterator[None]:
    """Meanwhile BLAS has the threads that suit a solve in so many variables."""
    global _solves
    if size >= THREADED_FROM:
        yield
        return
    with _lock:
        if not _solves:
            controller = _controller("scipy.linalg" in sys.modules)
            _limit.enter_context(controller.limit(limits=1, user_api="blas"))
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                _limit.close()
