"""The global minimizer of gᵀs + ½sᵀHs + σ‖s‖³/3, given Cholesky factors of H + λI.

It solves (H + λI)s = −g with H + λI ⪰ 0 and λ = σ‖s‖ (Pei et al., (9)), by the safeguarded
iteration of Moré and Sorensen (1983) with the cubic's equation for λ.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from arcjax._src.backend.control import computed_once, while_loop
from arcjax._src.backend.namespace import xp
from arcjax._src.linalg import norm, sums
from arcjax._src.linalg.factors import Factor
from arcjax._src.linalg.precision import Precision, least_squarable

# Bisection alone closes the bracket to rounding in about this many factorizations.
MOST_FACTORIZATIONS = 64
# The least share of the bracket by which a safeguarded λ lies above its lower end.
INSIDE = 0.02


class SecularRoot(NamedTuple):
    step: Array
    shift: Array  # λ
    energy: Array  # sᵀ(H + λI)s


class _Search(NamedTuple):
    root: SecularRoot
    shift: Array
    low: Array
    high: Array
    leftmost: Array  # inverse iteration's estimate of the leftmost eigenvector
    tries: Array  # negated at the end, which saves the loop a flag


def solve_secular(
    factor: Callable[[Array], Factor],
    gradient: Array,
    sigma: Array,
    *,
    deficit: tuple[Array, Array],
    guess: Array,
    seed: Array,
    rtol: float,
) -> tuple[SecularRoot, Array]:
    """`deficit` brackets max(0, −λ₁(H)); `guess` is the first λ; `seed` has no special direction.

    The step's length is right to about `rtol`. The number of factorizations comes with it.
    """
    least, most = deficit
    rounding = Precision.of(gradient).rounding
    high = 1.001 * (most + xp.sqrt(sigma) * xp.sqrt(norm(gradient))) + least_squarable(gradient)

    def refine(search: _Search) -> _Search:
        shift, old = search.shift, search.root
        definite, forward, backward = factor(shift)
        halves = forward(xp.stack([-gradient, search.leftmost]))
        step, lifted = backward(halves)
        energy, square, bend, weight, growth, overlap, slope = sums(
            halves[0] ** 2,
            step**2,
            forward(step[None])[0] ** 2,
            halves[1] ** 2,
            lifted**2,
            step * lifted,
            gradient * lifted,
        )
        definite = definite & (square < xp.inf)
        known = definite & (growth > 0) & (growth < xp.inf)
        gap = xp.where(known, weight / growth, shift)  # at least the distance from λ to −λ₁

        # The tangent to the concave 1/‖s(λ)‖ gives a λ that is never beyond the root.
        decay, matching = xp.where(square > 0, bend / square, 0), sigma * xp.sqrt(square)
        linear = 1 - decay * shift
        radical = xp.sqrt(linear**2 + 4 * decay * matching) + xp.abs(linear)
        newton = xp.where(linear > 0, 2 * matching, radical) / xp.where(
            linear > 0, radical, 2 * decay
        )
        below_root = matching >= shift
        close = xp.where(
            below_root,
            (decay * (newton - shift) <= rtol) | (newton - shift <= rounding * shift),
            shift - matching <= rtol * shift,
        )

        # The hard case: make up the length along the leftmost eigenvector, if that costs little.
        missing = (shift / sigma) ** 2 - square
        reach = xp.sqrt(overlap**2 + missing * growth)
        move = missing / (overlap + xp.where(overlap < 0, -reach, reach))
        cheap = 3 * move**2 * weight <= rtol * (energy + shift * (square + missing))
        hard = known & cheap & (gap < shift) & ~close
        move = computed_once(xp.where(hard, move, 0))

        too_high = definite & ~below_root
        low = xp.where(too_high, xp.maximum(search.low, shift - gap), shift)
        high = xp.where(too_high, shift, search.high)
        inside = low + INSIDE * (high - low)
        safeguarded = xp.where(definite, inside, xp.maximum(inside, high * xp.sqrt(low / high)))
        following = xp.where(definite & (newton > low), newton, safeguarded)
        done = definite & (close | hard) | (high - low <= rounding * high)
        root = SecularRoot(
            xp.where(definite, xp.where(move != 0, step + move * lifted, step), old.step),
            xp.where(definite, shift, old.shift),
            xp.where(
                definite,
                xp.where(hard, energy + move * (move * weight - 2 * slope), energy),
                old.energy,
            ),
        )
        leftmost = xp.where(known, lifted * gap, search.leftmost)
        tries = search.tries + 1
        tries = xp.where(done | (tries == MOST_FACTORIZATIONS), -tries, tries)
        return _Search(root, following, low, high, leftmost, tries)

    first = xp.where((guess > least) | (least == 0), xp.minimum(guess, high), (least + high) / 2)
    zero = xp.zeros_like(sigma)
    nothing = SecularRoot(xp.zeros_like(gradient), zero, zero)
    start = _Search(nothing, first, least, high, seed, xp.int32(0))
    end = while_loop(lambda search: search.tries >= 0, refine, start)
    return end.root, -end.tries
