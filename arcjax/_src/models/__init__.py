"""Models of f near a point."""
