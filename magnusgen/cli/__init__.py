"""The `magnusgen` command."""
