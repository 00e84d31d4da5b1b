"""A GPU's TF32 products, imitated on the CPU."""

from jax import lax
from jax.extend import core
from jax.interpreters import mlir

from arcjax._src.tracing.matmul_precision import without_request


def _rounded_product(*factors, **params):
    rounded = (
        lax.reduce_precision(factor, exponent_bits=8, mantissa_bits=10) for factor in factors
    )
    return lax.dot_general_p.bind(*rounded, **params)


_product = core.Primitive("tf32_product")
_product.def_effectful_abstract_eval(lax.dot_general_p.abstract_eval)
mlir.register_lowering(_product, mlir.lower_fun(_rounded_product, multiple_results=False))


def with_tf32(jaxpr, chosen):
    """`without_request`, where the outermost products that it changes are really rounded."""
    changed = without_request(jaxpr, chosen)
    equations = [
        new.replace(primitive=_product)
        if new is not old and new.primitive is lax.dot_general_p
        else new
        for new, old in zip(changed.eqns, jaxpr.eqns, strict=True)
    ]
    return jaxpr if changed is jaxpr else changed.replace(eqns=equations)
