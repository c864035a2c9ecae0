"""From a model's coefficients to its transitions (S, Σ, b)."""
