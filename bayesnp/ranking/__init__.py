"""The result of ordered classes: ranks and densities."""
