"""Stick-breaking weights, labels and atoms: the parts of every model with clusters.

A "slot" is one of the components that the truncation allows, whether or not it has rows.
"""
