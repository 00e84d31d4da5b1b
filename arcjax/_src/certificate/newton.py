"""Newton's decrement, which sees a narrow valley or a saddle where no single entry does."""

from typing import NamedTuple

from jax import Array

from arcjax._src import linalg
from arcjax._src.backend.control import while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.certificate.allowances import ROUNDINGS, Allowances
from arcjax._src.certificate.constraints import Face
from arcjax._src.certificate.derivatives import Derivatives
from arcjax._src.certificate.path import Path
from arcjax._src.linalg import dot, factors, quotient, tiny
from arcjax._src.linalg.precision import Precision

# A variable has grown once it is this many times its start.
GROWTH = 100


class _Attempt(NamedTuple):
    number: Array
    squares: Array  # gᵀH⁻¹g, then the diagonal of H⁻¹, both scaled; NaN if H is indefinite


def examine(
    eps: Precision, x: Array, local: Derivatives, face: Face, path: Path, allowed: Allowances
) -> tuple[Array, Array, Array]:
    """Whether H is semidefinite and gᵀH⁻¹g rounding; the variables adrift; the factorizations."""
    curvature, extent, size = local.curvature, path.extent, x.size
    assert curvature is not None
    weights = quotient(face.free, local.diagonal)
    stored = weights if curvature.units is None else weights * curvature.units
    outer, eye = stored[:, None] * stored, linalg.eye(size, extent.dtype)
    unseen = allowed.noise + allowed.energy

    # The least shift of the scaled H that keeps noise in g from passing for a decrease. A Jacobian
    # resolves H to twice as many digits.
    strict = size * eps.rounding
    if curvature.rows is not None:
        strict = strict * (ROUNDINGS * eps.rounding * (1 + local.value / unseen))
    # Beside a line of minimizers H is slightly indefinite. That is no saddle if it cannot change f
    # over the variable's whole extent.
    weak = quotient(eps.accuracy * allowed.height, (local.diagonal * extent) ** 2)
    lenient = eps.half + xp.minimum(weak, 1 / tiny(weak))

    def shift(count: Array) -> Array:
        return xp.where(stored > 0, xp.where(count == 0, strict, lenient), 1)

    def attempt(last: _Attempt) -> _Attempt:
        added = shift(last.number) * eye
        matrix = curvature.hessian() * outer + added
        if curvature.rows is None:
            factor = factors.dense_factor(matrix)
        else:
            remainder = added + (0 if curvature.remainder is None else curvature.remainder * outer)
            factor = factors.gram_factor(matrix, curvature.rows, stored, remainder)
        halves = factor.forward(xp.concatenate([(face.gradient * weights)[None], eye]))
        return _Attempt(last.number + 1, dot(halves, halves))

    first = _Attempt(xp.int32(0), xp.full(size + 1, xp.nan, extent.dtype))
    last = while_loop(lambda at: (at.number < 2) & xp.isnan(at.squares[0]), attempt, first)
    decrement, inverse = last.squares[0], last.squares[1:]
    if curvature.rows is None:  # Noise in r stays in J's range. That in a gradient points anywhere.
        noise = dot(inverse, (allowed.gradient * weights) ** 2)
        decrement = decrement - xp.minimum(noise, eps.coarse * allowed.height)

    # A variable that has grown, and matters if moved alone, and yet is not determined
    scaled = (local.diagonal * x) ** 2
    grown = face.free & (xp.abs(x) > GROWTH * xp.abs(path.origin)) & (scaled > GROWTH * unseen)
    singular = 2 * size * inverse * shift(last.number - 1) > 1
    adrift = grown & (singular | (inverse * unseen > eps.half * scaled))
    return decrement <= ROUNDINGS * unseen, adrift, last.number
