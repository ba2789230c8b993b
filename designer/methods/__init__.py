"""Design methods based on linear programs or closed forms. `shaped` is in `shaping`."""
