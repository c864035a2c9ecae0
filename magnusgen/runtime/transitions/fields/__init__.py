"""A field's transitions, which are diagonal in its Fourier modes."""
