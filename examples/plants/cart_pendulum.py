"""The full equations of motion for cart_pendulum.toml. The angle is 0 upright."""

import math

import numpy as np


def slope(x, force):
    _, speed, angle, rate = x
    coupling = -0.06 * math.cos(angle)
    pushes = force - 0.1 * speed - 0.06 * rate**2 * math.sin(angle), 0.588 * math.sin(angle)
    along, around = np.linalg.solve([[0.7, coupling], [coupling, 0.024]], pushes)
    return np.array([speed, along, rate, around])


class Plant:
    def __init__(self, sample_time, tilt=0.0):
        self.h, self.x = sample_time, np.array([0.0, 0.0, tilt, 0.0])

    def measure(self):
        return {"y": self.x[0], "angle": self.x[2]}

    def advance(self, u):
        for _ in range(2):
            middle = self.x + self.h / 4 * slope(self.x, u)
            self.x = self.x + self.h / 2 * slope(middle, u)
