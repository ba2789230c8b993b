"""The search for a good rounding. Nothing here is trusted: its result is proved afresh."""
