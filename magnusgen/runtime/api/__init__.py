"""The public calls of a generated module. Each checks its arguments and hands them to a driver.

A driver is imported by the first call that needs it, so that importing a module stays quick.
"""
