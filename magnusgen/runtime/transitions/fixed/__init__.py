"""The fixed-step schemes, which `dt=h` runs."""
