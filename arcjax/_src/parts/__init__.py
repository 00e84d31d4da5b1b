"""What the methods are made of: models, ratios, σ rules, norms, steps and stops."""
