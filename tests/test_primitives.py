"""Patterns and guards beside JAX's own derivatives, for each primitive in the table and beyond."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest
from jax import lax

from arcjax._src.tracing import primitives
from arcjax._src.tracing.patterns.interpreter import find_patterns
from arcjax._src.tracing.traced import trace

pytestmark = pytest.mark.usefixtures("standard_promotion")


def operands(function):
    kinds = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind is not p.VAR_POSITIONAL for p in kinds)


SPECIAL = {
    "integer_pow": lambda x: x**-2 + x**3,
    "select_n": lambda a, b: jnp.where(a > 0.5, jnp.log(a), a * b),
    "convert_element_type": lambda x: jnp.float64(jnp.float32(x)),
    "reduce_precision": lambda x: lax.reduce_precision(x, 8, 23),
    "polynomial": lambda a, b: jnp.polyval(jnp.arange(4.0), a) * b,
    "polygamma": lambda x: lax.polygamma(x.dtype.type(1), x),
    "igamma": lambda x: lax.igamma(x.dtype.type(2), x),
    "igammac": lambda x: lax.igammac(x.dtype.type(2), x),
    "complex": lambda a, b: jnp.abs(lax.complex(a, b)) + jnp.sign(lax.complex(a, b)).real,
    "real": lambda a, b: jnp.exp(lax.complex(a, b)).real,
    "imag": lambda a, b: (lax.complex(a, b) ** 2).imag,
    "conj": lambda a, b: lax.conj(lax.complex(a, b)).imag,
    "sinc": jnp.sinc,
    "hypot": jnp.hypot,
    "ndtr": jax.scipy.special.ndtr,
    "xlogy": jax.scipy.special.xlogy,
    "logaddexp": lambda a, b: jnp.logaddexp(a, b),
    "relu": jax.nn.relu,
}
NAMES = sorted(
    primitives.ELEMENTWISE - primitives.LOGICAL - {"zeta"}
)  # JAX cannot differentiate it.
FUNCTIONS = {name: getattr(lax, name) for name in NAMES if hasattr(lax, name)} | SPECIAL


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_of_an_elementwise_function(name):
    count = operands(FUNCTIONS[name])
    function = lambda x: FUNCTIONS[name](*x.reshape(count, 3))
    x = np.random.default_rng(0).uniform(0.1, 0.9, 3 * count) + (name == "acosh")
    graphs = (trace("f", part, x).graph for part in (jnp.sum, function))
    hessian, jacobian = (part.toarray() for part in find_patterns(x.size, False, *graphs))
    slopes, bends = jax.jit(lambda x: (jax.jacfwd(function)(x), jax.hessian(function)(x)))(x)
    assert (jacobian >= (slopes != 0)).all() and (hessian >= np.any(bends != 0, axis=0)).all()
    assert (jacobian <= np.tile(np.eye(3), count)).all()


# Beside an exponential that is about to overflow, a slope below this counts as 0.
VANISHED = 1e-200
# What may come before a function, for a variable x and a datum d.
BEFORE = [
    lambda x, d: x + d,
    lambda x, d: x * d,
    lambda x, d: jnp.exp(x * d),
    lambda x, d: d / x,
    lambda x, d: d,
]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_guard_keeps_every_finite_derivative(name):
    count = operands(FUNCTIONS[name])
    data = [0, 1, -1.1, 600, -600, 1e4, 1e300, np.inf, -np.inf]
    x, d = jnp.array(list(itertools.product([0.0, 0.8, 1.1], data))).T
    # Each form gets entries of its own, so that a NaN in one hides nothing in another.
    pairs = itertools.product(BEFORE, repeat=min(count, 2))
    forms = [pair for pair in pairs if pair[0] is pair[-1] or BEFORE[-1] in pair]
    x = np.tile(x, (len(forms), 1))

    def function(x):
        inputs = [[before(row, d) for before in form] for form, row in zip(forms, x, strict=True)]
        outputs = [FUNCTIONS[name](*(given + given[-1:])[:count]) for given in inputs]
        return jnp.stack([1 / (2 + output) for output in outputs])

    def slopes(f):
        value, forward = jax.jvp(f, (x,), (np.ones_like(x),))
        return value, forward, jax.vjp(f, x)[1](np.ones_like(x))[0]

    guarded = trace("f", function, x)
    own, found = jax.jit(lambda: (slopes(function), slopes(guarded)))()
    for expected, actual in zip(own, found, strict=True):
        finite = np.isfinite(expected) & np.isfinite(own[0])
        assert finite.any()
        np.testing.assert_allclose(actual[finite], expected[finite], rtol=1e-10, atol=VANISHED)


X = np.random.default_rng(0).uniform(0.5, 1, 12)
ROWS = np.array([2, 0, 2])
STRUCTURAL = {
    "reshape": lambda m: lax.reshape(m, (4, 3), (1, 0)),
    "rev": lambda m: m[::-1],
    "split": lambda m: jnp.split(m, 2, 1)[1],
    "unstack": lambda m: jnp.unstack(m)[1],
    "stack": lambda m: jnp.stack([m[0], m[2]], 1),
    "tile": lambda m: jnp.tile(m[0], 2),
    "pad": lambda m: lax.pad(m, m[0, 0], [(1, -1, 1), (0, 0, 0)]),
    "gather": lambda m: m[ROWS, ROWS],
    "dynamic_slice": lambda m: lax.dynamic_slice(m, (jnp.int32(5), jnp.int32(1)), (2, 2)),
    "dynamic_update_slice": lambda m: lax.dynamic_update_slice(m, m[:1, :2], (2, 1)),
    "scatter": lambda m: m.at[ROWS[:2]].set(m[:2]),
    "scatter-add": lambda m: m.at[ROWS].add(m),
    "scatter-sub": lambda m: m.at[ROWS].subtract(m),
    "scatter-mul": lambda m: m.at[ROWS[:2]].multiply(m[:2], unique_indices=True),
    "scatter-max": lambda m: m.at[ROWS].max(m),
    "scatter-min": lambda m: m.at[ROWS].min(m),
    "reduce_max": lambda m: m.max(0) + m.min(1)[0],
    "reduce_prod": lambda m: m.prod(0),
    "cumsum": lambda m: m.cumsum(1),
    "cumprod": lambda m: m.cumprod(1),
    "cumlogsumexp": lambda m: lax.cumlogsumexp(m),
    "sort": lambda m: jnp.sort(m),
    "top_k": lambda m: lax.top_k(m, 2)[0],
    "fft": lambda m: jnp.fft.fft(m).real,
    "convolution": lambda m: jnp.convolve(m[0], m[1]),
    "window": lambda m: lax.reduce_window(m, 0.0, lax.add, (2, 2), (1, 1), "VALID"),
    "cholesky": lambda m: jnp.linalg.cholesky(m @ m.T),
    "softmax": jax.nn.softmax,
    "interp": lambda m: jnp.interp(m[0], np.linspace(0, 1, 4), m[1]),
}


@pytest.mark.parametrize("name", STRUCTURAL)
def test_the_pattern_of_an_operation_across_entries(name):
    function = lambda x: jnp.sin(STRUCTURAL[name](x.reshape(3, 4))).ravel()
    graphs = (trace("f", part, X).graph for part in (jnp.sum, function))
    hessian, jacobian = (part.toarray() for part in find_patterns(X.size, False, *graphs))
    slopes, bends = jax.jit(lambda x: (jax.jacfwd(function)(x), jax.hessian(function)(x)))(X)
    assert (jacobian >= (slopes != 0)).all() and (hessian >= np.any(bends != 0, axis=0)).all()
