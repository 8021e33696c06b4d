"""Tensor co-clustering of crossed factors."""
