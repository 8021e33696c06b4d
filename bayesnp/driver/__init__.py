"""The one chain driver: starts, warm-up, thinning, batches and checkpoints, for every model."""
