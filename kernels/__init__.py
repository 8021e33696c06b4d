"""Pure JAX, with no tables, files or printing. The loose files are what every block builds on."""
