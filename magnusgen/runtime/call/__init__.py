"""The first stage: a call's arguments, checked once into a `Call`."""
