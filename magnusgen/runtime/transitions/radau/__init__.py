"""The implicit kernel, which crosses a gap to a tolerance at any stiffness."""
