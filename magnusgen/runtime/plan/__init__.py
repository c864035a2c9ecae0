"""The second stage: where a run's gaps, steps and pieces lie in time."""
