"""Linear programs and iterations, with no knowledge of control."""
