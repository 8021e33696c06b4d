"""Intervals, diagnostics, partitions and figures that several families share."""
