"""Stick-breaking weights, labels and atoms: the parts of every model with clusters."""
