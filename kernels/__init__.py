"""Pure JAX: random variates, blocks and the sweep. No tables, files or printing."""
