"""The mathematics of a step: Magnus terms, noise and break points."""
