"""What `method=None` means."""

from arcjax._src.core.algorithm import Method
from arcjax._src.core.problem import Problem
from arcjax._src.methods.arp.method import ARC
from arcjax._src.methods.ssarcqk.method import SSARCqK
from arcjax._src.methods.two_phase.method import SSSD, ARpGC
from arcjax._src.models.quasi_newton import LBFGS
from arcjax._src.sets.domains import Projected


def default_method(problem: Problem) -> Method:
    if problem.constrained:
        if problem.smoothness < 2:
            return SSSD()
        return ARpGC() if isinstance(problem.domain, Projected) else SSARCqK()
    if problem.smoothness < 2:
        return ARC(hessian="gauss-newton" if problem.squares else LBFGS())
    return ARC()
