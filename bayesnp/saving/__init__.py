"""The form in which draws are kept, and what saved fits and checkpoints are made of."""
