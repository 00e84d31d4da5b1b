"""The first-order method of the slides for f + h(c(x))."""
