"""The checks that every claim rests on. Nothing here imports the strategy."""
