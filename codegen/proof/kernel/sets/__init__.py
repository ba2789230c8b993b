"""Sets of signals and states in doubles, with their round-off included."""
