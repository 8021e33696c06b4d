"""The data and the result of the scale-usage model."""
