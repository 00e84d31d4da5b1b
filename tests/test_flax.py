import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import arcjax

linen = pytest.importorskip("flax.linen")

X = np.linspace(-1, 1, 9, dtype="float32")[:, None]
Y = 2 * X + 1


def test_linen_variables_keep_their_counters():
    class Counted(linen.Module):
        @linen.compact
        def __call__(self, x):
            self.variable("counters", "calls", jnp.int32, 7)
            return linen.Dense(1)(x)

    start = Counted().init(jax.random.key(0), X)
    fitted = arcjax.least_squares(lambda v: Counted().apply(v, X) - Y, start).x
    close(Counted().apply(fitted, X), Y, 1e-5)
    assert fitted["counters"]["calls"] == 7 and fitted["counters"]["calls"].dtype == "int32"
