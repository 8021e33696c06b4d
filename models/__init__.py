"""The zoo: a folder for each family, with each NumPyro function in a file beside its sampler."""
