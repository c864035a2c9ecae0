"""A generated module as the runtime holds it."""
