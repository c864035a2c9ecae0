"""The kernel for systems too large for lanes, and small enough to hold each entry to `rtol`."""
