"""Quantile treatment effects, built of a tree model and mixtures."""
