"""The co-clustering estimator, its cells and its result."""
