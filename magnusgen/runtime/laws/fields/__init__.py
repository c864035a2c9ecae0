"""The law of a linear field: a mean and a small covariance matrix for each mode."""
