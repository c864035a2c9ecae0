"""The size of a block: the paths, or a field's modes, that one thread works on together."""

BLOCK = 256  # columns, so that a small system's rows stay in the first-level cache

# A system's rows lie one cache line further apart, so that they do not compete for a set of it.
ROW_STRIDE = BLOCK + 8
