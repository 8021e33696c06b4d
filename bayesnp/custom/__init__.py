"""Forests and Dirichlet processes inside users' own NumPyro models."""
