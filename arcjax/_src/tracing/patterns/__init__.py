"""Where a function's Jacobian and Hessian can have entries, read from its jaxpr.

Each array is followed as a sparse matrix whose row i marks the variables that its entry i depends
on. A nonlinear operation couples the variables of its operands (Walther, 2008). No value of x is
used, so both sides of every branch count. An operation with no rule couples everything.
"""
