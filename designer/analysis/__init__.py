"""Norms, margins and limits of a given loop, and the best that any controller can do."""
