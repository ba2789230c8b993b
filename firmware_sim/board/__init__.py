"""Call the C on a real board, over a serial line."""
