"""The NumPyro distributions that two families or more share."""
