"""The hot end of hotend.toml and hotend_fan.toml. It radiates, and has a fan."""

from collections import deque


class Plant:
    def __init__(self, sample_time, start=22.0, power=0.0, error=1.0):
        """`error` scales the fan's effect, and weakens the heater."""
        self.h, self.block, self.sensor, self.fan, self.error = (
            sample_time,
            start,
            start,
            0.0,
            error,
        )
        self.line = deque([power] * round(1 / sample_time))  # the dead time of 1 s

    def disturb(self, name, value):
        self.fan = value

    def measure(self):
        return {"y": self.sensor, "fan": self.fan}

    def advance(self, u):
        self.line.append(u)
        convection = (0.085 + 0.032 * self.error * self.fan) * (self.block - 22)
        radiation = 6.0e-11 * ((self.block + 273) ** 4 - 295**4)
        power = 0.4 / self.error**0.5 * self.line.popleft() - convection - radiation
        self.sensor += self.h * (self.block - self.sensor) / 4.5
        self.block += self.h * power / 16.7
