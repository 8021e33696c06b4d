"""What the tree models share: bins, settings, predictions and importance."""
