"""The fixed-step schemes: what `dt=h` runs."""
