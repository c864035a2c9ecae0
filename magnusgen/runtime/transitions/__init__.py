"""The third stage: each interval's transition (S, Σ, b). `kernels.py` says what finds it."""
