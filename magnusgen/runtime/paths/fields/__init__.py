"""A field's ensembles, mode by mode."""
