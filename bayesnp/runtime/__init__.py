"""The process that runs a fit: JAX's settings, random keys, compiled programs and memory."""
