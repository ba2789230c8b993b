"""The turntable of turntable.toml: the model of heading.py, with other figures."""

import heading


class Plant(heading.Plant):
    gain, lag, friction, turn, angle = 20000, 0.05, 0.3, 65536, 0.0
