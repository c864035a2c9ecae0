"""From transitions to ensembles of paths."""
