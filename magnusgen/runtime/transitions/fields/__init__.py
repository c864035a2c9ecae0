"""A field's transitions, mode by mode. `steps.py` says which kernel finds them."""
