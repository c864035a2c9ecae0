"""A system's law given measurements of it, and the parameters that fit them."""
