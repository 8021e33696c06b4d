"""The ordered-classes estimator, with its ranks and densities."""
