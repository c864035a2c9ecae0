"""Periodic fields, advanced mode by mode."""
