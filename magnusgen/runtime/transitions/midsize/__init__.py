"""The adaptive Magnus step of `magnus/`, in loops, for systems too large to be traced."""
