"""NumPyro models, their distributions, and the blocks that sample them."""
