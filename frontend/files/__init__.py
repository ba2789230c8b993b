"""Read text however it was saved, and write files without losing any."""
