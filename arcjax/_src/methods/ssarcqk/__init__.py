"""SSARCqK's iteration, extended to bounds, inequalities and Jacobians of any rank.

Steps are taken on a barrier problem in w = (x, slacks). Where they stop lowering the violation,
the same steps minimize ½‖c‖² instead, which either restores feasibility or shows there is none.
Most constants with no reason beside them come from a coordinate search over the CUTEst problems,
from perturbed starts; the safeguards' were chosen, not searched.
"""
