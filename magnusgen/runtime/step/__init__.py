"""What runs the `step` that a system's module defines."""
