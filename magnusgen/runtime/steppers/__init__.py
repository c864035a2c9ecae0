"""The calls of a generated module. Each leads one call through the stages."""
