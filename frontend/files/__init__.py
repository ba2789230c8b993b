"""Read text in any common encoding, and write files without overwriting the user's own."""
