"""How draws are stored in memory, in saved fits and in checkpoints."""
