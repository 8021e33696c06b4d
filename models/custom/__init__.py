"""Blocks for users' own models, which read their conditionals from the model's trace."""
