"""What is known about each of JAX's primitives, by its name.

Every pass over a jaxpr reads this one table. A primitive that is missing here gets each pass's most
cautious treatment: a dense pattern, no guard, and no sampling of its rows.
"""

from typing import Any


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These act on each entry alone. They are grouped by their second derivative.
LINEAR = _names(
    """add add_any sub neg select_n copy convert_element_type real imag conj complex
    reduce_precision sharding_constraint name"""
)
PIECEWISE_LINEAR = LINEAR | _names("abs max min clamp rem")
PIECEWISE_CONSTANT = _names("sign floor ceil round stop_gradient")
CURVED = _names(
    """exp exp2 expm1 exp2m1 log log2 log1p log2p1 sqrt rsqrt cbrt square pow integer_pow logistic
    sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh sinpi cospi tanpi asinpi
    acospi atanpi atan2pi erf erfc erf_inv lgamma digamma polygamma zeta igamma igammac bessel_i0e
    bessel_i1e regularized_incomplete_beta one_minus_square polynomial fma fmuladd"""
)
LOGICAL = _names("eq ne lt le gt ge and or not xor is_finite")
ELEMENTWISE = PIECEWISE_LINEAR | PIECEWISE_CONSTANT | CURVED | LOGICAL | {"mul", "div"}

# These are finite at 0, where their slope is infinite.
ROOTS = _names("sqrt cbrt pow")
# These have a point with a finite value and no finite slope.
CUSPS = ROOTS | _names("atan2 asin acos acosh atan2pi asinpi acospi")
# These are infinite at a finite argument.
LOGARITHMS = _names("log log2 log1p log2p1")
POLES = LOGARITHMS | _names("div rsqrt pow integer_pow")
# These overflow at ordinary arguments.
GROWING = _names("exp exp2 expm1 exp2m1 sinh cosh pow")
# These are finite at an infinite argument. The first approach their limit faster than any power.
FLATTENING = _names("exp exp2 expm1 exp2m1 tanh logistic erf erfc")
SATURATING = FLATTENING | _names("div pow integer_pow rsqrt atan atanpi min max select_n")

# These copy the entries of their one operand, with no indices.
REARRANGING = _names("broadcast_in_dim reshape squeeze transpose slice rev")
# These copy entries too. The number says how many leading operands hold entries and not indices,
# and is `None` if all do.
MOVING: dict[str, int | None] = {
    **dict.fromkeys(REARRANGING | _names("split unstack tile gather dynamic_slice"), 1),
    **dict.fromkeys(_names("concatenate stack pad")),
    "dynamic_update_slice": 2,
}
SCATTERS = _names("scatter scatter-add scatter-sub scatter-max scatter-min")

# These are linear in all their operands at once, so long as their indices are constant. The second
# are linear in each of two operands.
ADDITIVE = LINEAR | MOVING.keys() | _names("reduce_sum cumsum scatter scatter-add scatter-sub")
BILINEAR = _names("mul dot_general conv_general_dilated")

# These are never negative, and the second are not if none of their operands is.
NONNEGATIVE = _names("square abs exp")
SIGN_KEEPING = REARRANGING | _names(
    """add mul div sqrt min reduce_sum reduce_max dot_general concatenate stack copy
    convert_element_type"""
)

# These take several times as long for each entry as a sum does, and those take no time at all.
SLOW = _names(
    """exp exp2 expm1 log log2 log1p logistic tanh sin cos tan pow erf erfc erf_inv lgamma digamma
    atan atan2 asin acos sinh cosh gather scatter scatter-add sort"""
)
FREE = _names(
    """reshape squeeze expand_dims broadcast_in_dim convert_element_type copy stop_gradient slice
    dynamic_slice split"""
)

# These run other jaxprs, which are in the parameters named here, and can be built again around
# other bodies.
BODIES = {
    "jit": ("jaxpr",),
    "scan": ("jaxpr",),
    "remat2": ("jaxpr",),
    "while": ("cond_jaxpr", "body_jaxpr"),
    "cond": ("branches",),
}
# These run their "call_jaxpr", and have a derivative rule for which the parameter named here
# stands.
RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "bwd"}

# JAX can differentiate these in both modes, twice, and in each operand.
DIFFERENTIABLE = frozenset(
    ELEMENTWISE - _names("zeta polygamma igamma igammac regularized_incomplete_beta")
    | MOVING.keys()
    | _names(
        """scatter-add dot_general conv_general_dilated reduce_sum reduce_max reduce_min reduce_and
        reduce_or argmax argmin cumsum iota jit scan cond cholesky triangular_solve"""
    )
)


def name_of(equation: Any) -> str:
    """Its primitive's name. A whole power that is not negative has no pole, and is a "square"."""
    name = equation.primitive.name
    return "square" if name == "integer_pow" and equation.params["y"] >= 0 else name
