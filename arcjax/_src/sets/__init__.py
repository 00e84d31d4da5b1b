"""Closed convex sets, and their projections."""
