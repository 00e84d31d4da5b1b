"""What `method=None` means."""

from arcjax._src.kernels.domains import Projected
from arcjax._src.methods.arp.method import ARC
from arcjax._src.methods.base import Method
from arcjax._src.methods.ssarcqk.method import SSARCqK
from arcjax._src.methods.two_phase.method import SSSD, ARpGC
from arcjax._src.parts.problem import Problem
from arcjax._src.parts.quasi_newton import LBFGS


def default_method(problem: Problem) -> Method:
    if problem.constrained:
        if problem.smoothness < 2:
            return SSSD()
        return ARpGC() if isinstance(problem.domain, Projected) else SSARCqK()
    if problem.smoothness < 2:
        return ARC(hessian="gauss-newton" if problem.squares else LBFGS())
    return ARC()
