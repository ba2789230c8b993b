"""The robot of heading.toml, with dry friction. Its compass wraps."""

import math


class Plant:
    gain, lag, friction, turn, angle = 30, 0.1, 0.1, 360, 350.0

    def __init__(self, sample_time):
        self.h, self.speed = sample_time, 0.0

    def measure(self):
        return self.angle % self.turn

    def advance(self, u):
        push = self.gain * (u - self.friction * math.tanh(10 * self.speed / self.gain))
        change = (push - self.speed) * -math.expm1(-self.h / self.lag)
        self.angle += self.h * (self.speed + change / 2)
        self.speed += change
