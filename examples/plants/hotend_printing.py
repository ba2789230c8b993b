"""The hot end of hotend.py, at the operating point of hotend_fan.toml."""

import hotend


class Plant(hotend.Plant):
    def __init__(self, sample_time):
        super().__init__(sample_time, start=210.0, power=47.0)
