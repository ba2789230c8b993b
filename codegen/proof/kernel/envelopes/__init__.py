"""Bounds on y and u at each sample of a scenario, through saturation."""
