"""BART and its relatives: each model's NumPyro function, and beside it the model's sampler."""
