"""The third stage: each gap's (S, Σ, b)."""
