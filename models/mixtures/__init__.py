"""Mixture models: Dirichlet process mixtures and their relatives, and Pólya trees."""
