"""The tree estimators, with their bins, predictions, importance and plots."""
