"""The first stage: a call's arguments, checked once. Later stages check nothing."""
