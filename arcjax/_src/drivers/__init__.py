"""The loop of a solve, its two drivers, and its rules for `vmap` and for derivatives."""
