import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, close, run_examples

import arcjax

# NNX imports private names of JAX, and so lags its releases. `make test-lowest` always runs this.
nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

X = np.linspace(-1, 1, 9, dtype="float32")[:, None]
Y = 2 * X + 1


class Line(nnx.Module):
    def __init__(self, rngs):
        self.layer, self.dropout = nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)
        self.calls = nnx.Variable(jnp.int32(7))

    def __call__(self, x):
        self.calls[...] += 1
        return self.dropout(self.layer(x))


def test_an_nnx_model_comes_back_with_its_keys_and_counters(tmp_path):
    model, seen = Line(nnx.Rngs(0)), []
    model.eval()
    result = arcjax.least_squares(lambda m: m(X) - Y, model, callback=seen.append, history=True)
    arcjax.save(tmp_path / "solve", result)
    for fitted in (result.x, seen[-1].x, arcjax.load(tmp_path / "solve", like=model).x):
        close([fitted.layer.kernel[0, 0], fitted.layer.bias[0]], [2, 1], 1e-5)
        assert fitted.calls[...] == 7 and fitted.calls[...].dtype == "int32"
        assert fitted.dropout.rngs.key[...] == model.dropout.rngs.key[...]
        assert fitted.dropout.rngs.count[...] == 0


def test_a_closed_over_model_is_read_in_its_present_mode():
    dropout = nnx.Dropout(0.5)
    fun = lambda x: jnp.sum((x - dropout(jnp.ones(9), rngs=nnx.Rngs(0))) ** 2)
    assert set(np.round(arcjax.minimize(fun, np.ones(9)).x.tolist())) == {0, 2}
    dropout.eval()
    close(arcjax.minimize(fun, np.zeros(9)).x, 1)


@pytest.mark.usefixtures("standard_promotion")
def test_the_manuals_example_runs():
    wanted = lambda block: "import arcjax\n" in block or "import nnx" in block
    assert isinstance(run_examples(ROOT / "docs/jax.md", wanted)["model"], nnx.Sequential)
