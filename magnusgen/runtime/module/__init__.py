"""What a generated module hands to the runtime: its facts, and its routines."""
