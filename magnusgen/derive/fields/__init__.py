"""Reducing a field to one small system for each mode, and a force that is found point by point."""
