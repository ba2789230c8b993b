"""From a fitted model to the spec that `identify` writes."""
