"""Fit a plant to a logged experiment."""
