"""Timings against other libraries. `python -m benchmarks [suite ...]` runs them."""
