"""The fourth stage, without sampling: the Gaussian laws that transitions carry."""
