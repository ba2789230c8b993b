"""Exact polynomials and their responses. The proof rests on this package."""
