"""What saved fits and checkpoints are made of."""
