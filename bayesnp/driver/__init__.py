"""The driver that runs every model's chains: starts, warm-up, thinning, batches and checkpoints."""
