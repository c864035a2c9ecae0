"""The Magnus kernel for small systems, in which each vector lane crosses a gap of its own."""
