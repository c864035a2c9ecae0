"""The fourth stage, with sampling: ensembles that transitions carry."""
