"""Controllers, signals, limits and the closed loop. The proof rests on this package."""
