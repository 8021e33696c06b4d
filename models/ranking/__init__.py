"""Stochastically ordered latent classes of groups."""
