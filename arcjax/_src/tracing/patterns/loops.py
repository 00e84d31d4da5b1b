"""A loop's pattern, from that of one trip."""

from collections.abc import Callable
from typing import Any

import numpy as np

from arcjax._src.tracing.patterns.nodes import Couplings, Node, numbered, union

Body = Callable[[Couplings, list[Node]], list[Node]]


def _one_trip(body: Body, inputs: list[Node], fixed: int) -> tuple[Couplings, list[Node]]:
    """With each entry of the inputs as a variable, but for constants among the `fixed`."""
    local, start, nodes = Couplings(sum(node.size for node in inputs)), 0, []
    variables = local.variables()
    for place, node in enumerate(inputs):
        constant = place < fixed and node.depends is None
        nodes.append(node if constant else Node(node.shape, variables[start : start + node.size]))
        start += node.size
    return local, body(local, nodes)


def loop(
    record: Couplings, body: Body, groups: list[list[Node]], trips: int, reverse: bool = False
) -> list[Any]:
    """`groups` holds the constants, the first carry, and the arrays that give a slice to each trip.

    An entry of the carry that forgets its past, such as the last state, is followed exactly. Any
    other is taken to depend at each trip on all that it ever does.
    """
    constants, carry, sliced = groups
    slices = [Node(node.shape[1:]) for node in sliced]
    local, outputs = _one_trip(body, constants + carry + slices, len(constants))
    low, count = (sum(node.size for node in group) for group in (constants, carry))
    following = local.joined([Node((0,)), *outputs[: len(carry)]]).depends

    # Row t of `places` says where in `table` each input of trip t is.
    table, places, start = record.joined(constants + carry + sliced), [], low + count
    for node in sliced:
        places.append(start + numbered((trips, node.size // trips)))
        start += node.size
    places = np.hstack([np.tile(np.arange(low + count), (trips, 1)), *places])

    def each_trip(pattern: Any, apart: bool = True) -> Any:
        entries, height = pattern.tocoo(), pattern.shape[0]
        record.admit(trips * entries.nnz)
        targets = entries.row + apart * height * np.arange(trips)[:, None]
        return record.gathered(table, targets, places[:, entries.col], height * trips**apart)

    feedback, first = following[:, low : low + count], table.depends[low : low + count]
    ever, known = union([first, each_trip(following, apart=False)]), -1
    while ever.nnz > known:
        ever, known = ever + record.product(feedback, ever), ever.nnz
    forgets = np.diff(feedback.indptr) == 0
    latest = each_trip(following.multiply(forgets[:, None]).tocsr() > 0)

    earlier = np.arange(trips)[:, None] + (1 if reverse else -1)
    exact = table.size + count * (1 + earlier) + np.arange(count)
    passed = np.where(forgets, exact, table.size + np.arange(count))
    kept = places[:, low : low + count]
    kept[:] = np.where((earlier >= 0) & (earlier < trips), passed, kept)
    table = record.joined([table, Node((count,), ever), Node((trips * count,), latest)])

    if local.hessian is None:
        record.hessian = None
    else:
        variables, pairs = local.variables(), local.hessian.tocoo()
        record.couple(each_trip(variables[pairs.row]), each_trip(variables[pairs.col]))
    ends = np.cumsum([0, *(node.size for node in carry)])
    stacked = [None if y.depends is None else each_trip(y.depends) for y in outputs[len(carry) :]]
    return [ever[a:b] for a, b in zip(ends, ends[1:], strict=False)] + stacked
