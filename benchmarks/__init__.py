"""Timings beside the peers. `python -m benchmarks [suite ...]` runs them."""
