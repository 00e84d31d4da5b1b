"""The problem, what a method gives the loop, and what a solve returns."""
