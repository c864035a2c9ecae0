"""Each driver leads one kind of checked call through the stages, and makes its result."""
