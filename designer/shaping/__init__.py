"""The `shaped` method: a sequence of LPs inside a region in which every loop is stable."""
