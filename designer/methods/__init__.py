"""The design methods that take a single LP or a closed form. `shaped` is in `shaping`."""
