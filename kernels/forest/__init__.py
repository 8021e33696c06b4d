"""Sums of trees: their storage, their prior and the block that updates them."""
