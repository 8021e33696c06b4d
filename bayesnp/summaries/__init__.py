"""Summaries of draws that several models share."""
