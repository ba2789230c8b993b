"""Read logged experiments and recorded calls."""
