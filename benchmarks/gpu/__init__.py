"""Compile for an A100 on a machine that has none, and count what the programs would do."""
