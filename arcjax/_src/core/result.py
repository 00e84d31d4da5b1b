"""What a solve returns."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from arcjax._src.backend import checks
from arcjax._src.core import display
from arcjax._src.core.checks import FINDINGS, Check
from arcjax._src.core.status import Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stats:
    """What a solve spent, with its tests at the end.

    With constraints, Hessians are the Lagrangian's. Under `vmap`, each lane counts what it would
    have spent alone.

    Attributes:
        steps: Trial points, accepted or not.
        f_evals: Points at which the functions were evaluated.
        grad_evals: Points at which their first derivatives were. The smooth defaults judge every
            trial point with its gradient; the published methods take it only after f has passed.
        hessian_products: Products with the Hessian or with Gauss–Newton's JᵀJ. A dense one counts
            as n, and a sparse one as its colours. From order 3, a matrix-free product is with the
            model's Hessian, and takes a directional derivative of every order.
        hessian_evals: Hessians formed whole; JᵀJ is none.
        tensor_evals: Times that the derivatives of orders 3 to p were formed whole.
        factorizations: Of explicit matrices, and so not of Lanczos's tridiagonal ones.
        inner_steps: Subproblems solved: one cubic for a step of `ARC`, and several from order 3 or
            within a set. The iterations on each are `factorizations` or `hessian_products`.
    """

    steps: Array
    f_evals: Array
    grad_evals: Array
    hessian_products: Array
    hessian_evals: Array | int = 0
    tensor_evals: Array | int = 0
    factorizations: Array | int = 0
    inner_steps: Array | int = 0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multipliers:
    """Lagrange multipliers, with ∇f = J_eqᵀ eq + J_ineqᵀ ineq + bounds.

    A field is `None` if the problem has no such constraint. With `constraints=`, `eq` and `ineq`
    are flat: the rows of `eq=` or `ineq=`, then each constraint's, lower limits before upper.

    Attributes:
        eq: Shaped as the value of `eq`.
        ineq: Shaped as the value of `ineq`; never negative.
        bounds: Shaped as `x`; positive at a lower bound and negative at an upper one. For another
            convex set, the part of the gradient that the set holds back.
    """

    eq: Any
    ineq: Any
    bounds: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class History:
    """One row for the start, and one after each step.

    A bare call returns just those rows. Under `jit` or `vmap` there are `max_steps + 1`, and the
    unused ones hold NaN. While `jax_debug_nans` is on, infinity stands for every NaN.

    Attributes:
        x: The iterates, shaped as `x0` with a leading axis; `None` if they would pass 128 MiB.
        fun: The objective.
        optimality: The method's criticality measure.
        violation: The constraints' violation.
        sigma: The regularization weight for the next step.
        ratio: ρ of the step.
        accepted: Whether the step was taken.
        step_norm: Its length, in the regularizer's norm.
        phase: 1 while a method seeks feasibility alone, 2 along targets, and otherwise 0.
        target: The target value of a two-phase method, and otherwise NaN.
        stats: The `Stats` of this call so far, with a row for each step; 0 in an unused row. It is
            `None` in a checkpoint of format version 1.
    """

    x: Any
    fun: Array
    optimality: Array
    violation: Array
    sigma: Array
    ratio: Array
    accepted: Array
    step_norm: Array
    phase: Array
    target: Array
    stats: Stats | None = None

    def _columns(self) -> dict[str, np.ndarray]:
        if self.fun.ndim != 1:
            raise ValueError("This history is a batch; pick one lane first, with jax.tree.map.")
        used = max(1, int(np.sum(np.isfinite(np.asarray(self.sigma)))))
        columns = vars(self) | ({} if self.stats is None else vars(self.stats))
        names = [name for name in columns if name not in ("x", "stats", "steps")]
        return {name: np.asarray(columns[name])[:used] for name in names}

    def to_dataframe(self) -> Any:
        """The scalar columns as a pandas data frame, with a row for each step."""
        return display.data_frame(self._columns()).rename_axis("step")

    def _repr_html_(self) -> str | None:
        if self.fun.ndim != 1:
            return None
        columns = self._columns()
        rows = list(zip(range(len(columns["fun"])), *columns.values(), strict=True))
        shown = rows if len(rows) <= 20 else [*rows[:10], ["…"] * len(rows[0]), *rows[-10:]]
        return display.html_table(["step", *columns], shown)


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: (
        "Reached `max_steps` before converging. Pass `resume=result` to go on, or raise "
        "`max_steps`. To end at a loss that is good enough, pass `target` or `min_decrease`."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding keeps any step from helping, and the stopping test is not met. If you gave a "
        "tolerance, loosen it or leave it out. If not, check that the functions are smooth here."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated, and no nearby point violates them less. Check that they "
        "can hold together, or try another `x0`."
    ),
    Status.UNBOUNDED: "The objective falls without limit. Check its sign, or add `bounds`.",
    Status.NONFINITE: (
        "A function or its gradient is NaN or infinite at the start. Check the data, and choose "
        "`x0` inside the function's domain."
    ),
    Status.INVALID_INPUT: (
        "A traced argument is not usable. Look for crossed bounds, bounds that leave no room "
        "`within` the set, a negative tolerance, NaN in the data or a `sigma` that is not positive."
    ),
    Status.STOPPED: (
        "Stopped by the callback, by `stop` or by Ctrl-C. Pass `resume=result` to go on."
    ),
    Status.STALLED: (
        "The published method has used its largest shift, and has no shorter step to try. Scale "
        "the objective down, or use the default variant of the method."
    ),
    Status.TARGET_REACHED: (
        "The objective has reached `target`. This is not known to be a minimizer; pass "
        "`resume=result` with a lower `target`, or none, to go on."
    ),
    Status.SLOW_PROGRESS: (
        "The objective falls too slowly to be worth more steps. This is not known to be a "
        "minimizer. To choose the end yourself, pass `target`, a value that is low enough, or "
        "`min_decrease`, the least fall in `patience` steps. To go on, pass `resume=result` and "
        "`min_decrease=0`."
    ),
    Status.NO_MINIMIZER: (
        "No minimizer is in reach. The objective has levelled off, so its value and the variables "
        "that are not named below are usable. Add a penalty or `bounds` for the others, leave them "
        "out of the model, or start them where they have an effect."
    ),
}
# A message names at most so many constraints, and none that is far less violated than the worst.
NAMED_CONSTRAINTS, NEGLIGIBLE_SHARE = 3, 1e-4
NAMED_VARIABLES = 5
_REFUSED = (Status.PRECISION_LIMIT, Status.NO_MINIMIZER)
_SINGLE_PRECISION = (
    " This solve ran in float32. For more digits, call "
    'jax.config.update("jax_enable_x64", True) at start-up and pass a float64 `x0`.'
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a solve, as a pytree. After a failure, `x` is the best point reached.

    Attributes:
        x: The solution, shaped as `x0`.
        fun: The objective at `x`; for least squares, ½‖r‖² or the robust loss.
        aux: The function's second output at `x`, if `has_aux`.
        residuals: For least squares, the residuals at `x`, before any robust loss.
        success: Whether `status` is `Status.CONVERGED`.
        status: An integer array that compares with `Status`.
        optimality: The method's criticality measure at `x`.
        violation: The Euclidean norm of the constraints' violation at `x`.
        multipliers: See `Multipliers`.
        stats: See `Stats`.
        history: See `History`; `None` unless asked for.
    """

    x: Any
    fun: Array
    aux: Any
    residuals: Any
    success: Array
    status: Array
    optimality: Array
    violation: Array
    multipliers: Multipliers
    stats: Stats
    history: History | None
    _carried: dict[str, Array]  # what `resume=` needs besides x
    _method: str = dataclasses.field(metadata={"static": True})
    # What a bare call found behind `NONFINITE`. It is no field, so results keep one tree structure.
    _cause = ""
    _names = ()  # of the flat variables, where a fit knows better ones than their places in `x`

    @property
    def message(self) -> str:
        """What happened, and what to try next. It needs values, so read it outside `jit`."""
        if checks.is_traced(self.status):
            raise TypeError("`message` needs values; read it outside jit, and `status` inside.")
        codes, counts = np.unique(self.status, return_counts=True)
        texts = [_MESSAGES[Status(code)] for code in codes]
        if np.ndim(self.status) == 0 and self.status == Status.INFEASIBLE:
            texts[0] += self._most_violated()
        if np.ndim(self.status) == 0 and self.status in _REFUSED:
            texts[0] += self._refusal()
        if self._cause:
            texts[0] += f" {self._cause}"
        if np.ndim(self.status):
            total = np.size(self.status)
            texts = [f"{n} of {total}: {text}" for n, text in zip(counts, texts, strict=True)]
        limited = {Status.CONVERGED, Status.PRECISION_LIMIT, Status.MAX_STEPS} & set(codes)
        return "\n".join(texts) + _SINGLE_PRECISION * (
            self.fun.dtype == "float32" and bool(limited)
        )

    def _with(self, **attributes: Any) -> "Result":
        changed = copy.copy(self)
        vars(changed).update(attributes)
        return changed

    def _refusal(self) -> str:
        """Some solves with a `tol` store no check, and nor does an early release's checkpoint."""
        check = Check(int(self._carried.get("check", Check.NONE)))
        if check == Check.NONE:
            return ""
        suspects = np.flatnonzero(self._carried["suspects"])
        names = [self._name_of(int(entry)) for entry in suspects[:NAMED_VARIABLES]]
        if suspects.size > NAMED_VARIABLES:
            names.append(f"and {suspects.size - NAMED_VARIABLES:,} more")
        finding = FINDINGS[check].format(", ".join(names))
        return f" The {check.name.lower().replace('_', '-')} check found that {finding}"

    def _name_of(self, entry: int) -> str:
        if self._names:
            return self._names[entry]
        inexact = lambda leaf: jax.numpy.issubdtype(getattr(leaf, "dtype", bool), np.inexact)
        variables = jax.tree.map(lambda leaf: leaf if inexact(leaf) else None, self.x)
        return display.place_in({"x": variables}, entry)

    def _most_violated(self) -> str:
        """Checkpoints of the first release do not hold the constraints' values."""
        shortfalls = np.abs(np.asarray(self._carried.get("shortfalls", ())))
        worst = np.argsort(-shortfalls, kind="stable")[:NAMED_CONSTRAINTS]
        trees = {"eq": self.multipliers.eq, "ineq": self.multipliers.ineq}
        named = [
            f"{display.place_in(trees, row)} by {shortfalls[row]:.3g}"
            for row in worst
            if shortfalls[row] > NEGLIGIBLE_SHARE * shortfalls[worst[0]]
        ]
        return f" Most violated: {', '.join(named)}." if named else ""

    def _summary(self) -> dict[str, Any]:
        numbers = {name: getattr(self, name) for name in ("fun", "optimality", "violation")}
        status = np.vectorize(lambda code: Status(code).name, otypes=[str])(self.status)
        return {"success": self.success, "status": status} | numbers | vars(self.stats)

    def to_dataframe(self) -> Any:
        """A pandas data frame of the status, values and counts, with a row for each lane."""
        return display.data_frame({k: np.ravel(v) for k, v in self._summary().items()})

    def _rows(self) -> list[tuple[str, Any]] | None:
        if checks.is_traced(self.status) or not hasattr(self.status, "__array__"):
            return None
        if not np.isin(self.status, list(Status)).all():  # a tangent, or a mapped tree
            return None
        rows = [("message", self.message), ("method", self._method), ("x", self.x)]
        return rows + list(self._summary().items())

    def __repr__(self) -> str:
        if (rows := self._rows()) is None:
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        return display.text_table(None, rows)

    def _repr_html_(self) -> str | None:
        return None if (rows := self._rows()) is None else display.html_table(None, rows)
