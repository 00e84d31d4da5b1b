"""NumPy's form of JAX's commonest primitives.

A rule takes an equation, and gives the function of its operands; or `None`, if NumPy would not
compute what XLA does.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arcjax._src.tracing import numpy_indexing

Function = Callable[..., Any]
Rule = Callable[[Any], Function | None]

_identity = lambda x: x
_FUNCTIONS: dict[str, Function] = {
    **{
        name: getattr(np, name)
        for name in """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp
        exp2 expm1 floor imag log log1p log2 real sign sin sinh sqrt square tan tanh""".split()  # noqa: SIM905
    },
    **dict.fromkeys(("copy", "stop_gradient", "name"), _identity),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "rem": np.fmod,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "optimization_barrier": lambda *arrays: arrays,
}
# These are in `scipy.special`, under these names.
_SPECIAL = {"logistic": "expit", "erf": "erf", "erfc": "erfc", "lgamma": "gammaln"}
_REDUCTIONS = {
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_prod": np.multiply,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


def _result(equation: Any) -> Any:
    return equation.outvars[0].aval


def _special(equation: Any) -> Function:
    import scipy.special  # SciPy imports slowly.

    function = getattr(scipy.special, _SPECIAL[equation.primitive.name])
    # The two differ only in log|Γ(−∞)|, which XLA takes for +∞.
    return (
        (lambda x: function(np.where(x == -np.inf, -x, x)))
        if function is scipy.special.gammaln
        else function
    )


def _reduction(equation: Any) -> Function | None:
    if not equation.invars[0].aval.size:
        return None
    reduce = _REDUCTIONS[equation.primitive.name].reduce
    return functools.partial(
        reduce, axis=tuple(equation.params["axes"]), dtype=_result(equation).dtype
    )


def _sum(equation: Any) -> Function:
    axes = tuple(equation.params["axes"])
    dtype = _result(equation).dtype
    if dtype != np.float32:
        return functools.partial(np.add.reduce, axis=axes, dtype=dtype)
    # Across rows NumPy adds one term after another, which would lose too many of float32's digits.
    return lambda x: np.add.reduce(x, axes, np.float64).astype(dtype)


def _divide(equation: Any) -> Function:
    if _result(equation).dtype.kind in "fc":
        return np.divide
    return lambda a, b: np.where(b == 0, -1, (a - np.fmod(a, b)) // b).astype(a.dtype)


def _power(equation: Any) -> Function | None:
    dtype = _result(equation).dtype
    return (lambda x, y: np.power(x, y.astype(dtype))) if dtype.kind == "f" else None


def _whole_power(equation: Any) -> Function | None:
    """By repeated squares, as in XLA. NumPy's own takes many times as long for a cube."""

    def power(x: Any, exponent: int) -> Any:
        if exponent < 0:
            return 1 / power(x, -exponent)
        if exponent < 2:
            return x if exponent else np.ones_like(x)
        half = power(x, exponent // 2)
        return half * half * x if exponent % 2 else half * half

    return functools.partial(power, exponent=equation.params["y"])


def _convert(equation: Any) -> Function | None:
    source = equation.invars[0].aval.dtype
    target = _result(equation).dtype
    if source.kind == "c" and target.kind != "c":
        return (lambda x: x.real.astype(target)) if target.kind == "f" else None
    if source.kind != "f" or target.kind not in "iu":
        return lambda x: x.astype(target, copy=False)
    # XLA saturates, and takes NaN for 0.
    low, high = np.iinfo(target).min, np.iinfo(target).max
    return lambda x: np.where(
        x >= high, target.type(high), np.maximum(np.nan_to_num(x), low).astype(target)
    )


def _complex(equation: Any) -> Function:
    def joined(real: Any, imaginary: Any) -> Any:
        whole = np.empty(_result(equation).shape, _result(equation).dtype)
        whole.real = real
        whole.imag = imaginary
        return whole

    return joined


def _select(equation: Any) -> Function:
    if equation.invars[0].aval.dtype == bool and len(equation.invars) == 3:
        return lambda which, false, true: np.where(which, true, false)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _broadcast(equation: Any) -> Function:
    shape = _result(equation).shape
    dtype = _result(equation).dtype
    sizes = dict(
        zip(equation.params["broadcast_dimensions"], equation.invars[0].aval.shape, strict=True)
    )
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if padded == shape:
        return lambda x: x.reshape(shape)

    def filled(x: Any) -> Any:
        whole = np.empty(shape, dtype)
        whole[...] = x.reshape(padded)
        return whole

    # A view takes longer to make than a few thousand entries take to write.
    return (
        filled if math.prod(shape) < 2**12 else lambda x: np.broadcast_to(x.reshape(padded), shape)
    )


def _reshape(equation: Any) -> Function:
    shape = _result(equation).shape
    order = equation.params["dimensions"] if equation.primitive.name == "reshape" else None
    return (
        (lambda x: x.reshape(shape))
        if order is None
        else lambda x: x.transpose(order).reshape(shape)
    )


def _iota(equation: Any) -> Function:
    shape = _result(equation).shape
    counts = np.indices(shape, _result(equation).dtype, sparse=True)[equation.params["dimension"]]
    return lambda: np.broadcast_to(counts, shape)


def _dot(equation: Any) -> Function | None:
    summed, batched = equation.params["dimension_numbers"]
    if any(var.aval.dtype != _result(equation).dtype for var in equation.invars):
        return None
    orders, shapes = [], []
    for side, var in enumerate(equation.invars):
        own = [a for a in range(var.aval.ndim) if a not in (*summed[side], *batched[side])]
        groups = [batched[side], *((summed[side], own) if side else (own, summed[side]))]
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(var.aval.shape[axis] for axis in group) for group in groups])
    shape = _result(equation).shape

    def product(left: Any, right: Any) -> Any:
        left = left.transpose(orders[0]).reshape(shapes[0])
        right = right.transpose(orders[1]).reshape(shapes[1])
        # Only `dot` reaches BLAS for an array that is neither in rows nor in columns.
        return (left[0].dot(right[0]) if len(left) == 1 else left @ right).reshape(shape)

    return product


def _running(ufunc: np.ufunc) -> Rule:
    def rule(equation: Any) -> Function:
        axis = equation.params["axis"]
        turn = functools.partial(np.flip, axis=axis) if equation.params["reverse"] else _identity
        return lambda x: turn(ufunc.accumulate(turn(x), axis, x.dtype))

    return rule


def _position(find: Function) -> Rule:
    return lambda equation: (
        lambda x: find(x, equation.params["axes"][0]).astype(_result(equation).dtype)
    )


def _sort(equation: Any) -> Function | None:
    alone = len(equation.invars) == 1 and _result(equation).dtype.kind != "c"
    return (lambda x: [np.sort(x, equation.params["dimension"])]) if alone else None


def _bitcast(equation: Any) -> Function | None:
    dtype = _result(equation).dtype
    return (
        (lambda x: x.view(dtype))
        if dtype.itemsize == equation.invars[0].aval.dtype.itemsize
        else None
    )


_RULES: dict[str, Rule] = {
    **{name: lambda _, function=function: function for name, function in _FUNCTIONS.items()},
    **dict.fromkeys(_SPECIAL, _special),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **numpy_indexing.RULES,
    "reduce_sum": _sum,
    "div": _divide,
    "pow": _power,
    "integer_pow": _whole_power,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "complex": _complex,
    "select_n": _select,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "iota": _iota,
    "dot_general": _dot,
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "sort": _sort,
}


def _is_native(aval: Any) -> bool:
    """Whether NumPy computes in its dtype as XLA does, which rules out half precision and keys."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.char in "?bhilqBHILQfdFD"


def in_numpy(equation: Any) -> Function | None:
    """The function that computes this equation, if there is one."""
    rule = _RULES.get(equation.primitive.name)
    native = all(_is_native(var.aval) for var in (*equation.invars, *equation.outvars))
    widens = equation.params.get("out_dtype") is not None
    return rule(equation) if rule is not None and native and not widens else None
