"""The KKT matrix of a constrained problem: its derivatives, and the way to factor it."""
