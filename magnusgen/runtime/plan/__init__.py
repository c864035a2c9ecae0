"""The second stage: where a run's intervals, pieces and steps lie in time."""
