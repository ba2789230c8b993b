"""The servo of servo.toml, with dry friction and cogging. servo.c is the same model."""

import math


class Plant:
    def __init__(self, sample_time):
        self.h, self.angle, self.speed, self.current, self.last = sample_time, 0.0, 0.0, 0.0, 0.0

    def measure(self):
        return self.angle

    def advance(self, u):
        dt = self.h / 20
        for i in range(20):  # u arrives half a sample late.
            self.current += dt * ((self.last if i < 10 else u) - self.current) / 1.6e-4
            drag = 1e-5 * self.speed + 4e-3 * math.tanh(self.speed)
            drag += 2e-3 * math.sin(12 * self.angle)
            self.speed += dt * (0.038 * self.current - drag) / 3e-5
            self.angle += dt * self.speed
        self.last = u
