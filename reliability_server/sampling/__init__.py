"""What the sampling methods share: densities, estimators, stopping rules and results."""
