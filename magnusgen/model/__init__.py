"""What the user wrote, checked."""

from magnusgen.model import sparse_sums  # noqa: F401  (It must be in place once `t` is.)
