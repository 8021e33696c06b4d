"""MCMC kernels and random variates in pure JAX, with no tables, files or printing.

The modules at this level are what every block builds on.
"""
