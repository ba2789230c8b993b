"""Nonlinear models of the examples' plants, and their C called as firmware calls it."""

import ctypes
import math
from collections import deque

import numpy as np

from support import cc


class Firmware:
    """A built controller in this process. It takes and returns physical values."""

    def __init__(self, result):
        name, self.code = result.spec.name, result.manifest["code"]
        path = result.directory / f"{name}.so"
        cc("-O2", "-shared", "-fPIC", result.directory / f"{name}.c", "-o", path)
        self.library, self.name, self.state = ctypes.CDLL(path), name, (ctypes.c_int64 * 64)()
        self.type = np.ctypeslib.as_ctypes_type(np.dtype(self.code["format"]))

    def call(self, function, values, lsbs):
        counts = (x / lsb for x, lsb in zip(values, lsbs, strict=True))
        counts = counts if "float" in self.code["format"] else map(round, counts)
        function = getattr(self.library, f"{self.name}_{function}")
        function.restype = self.type
        return function(self.state, *map(self.type, counts)) * self.code["u_lsb"]

    def measured(self, function, *values):
        further = [x["lsb"] for x in self.code["inputs"]]
        return self.call(
            function, values, [self.code["y_lsb"]] * (len(values) - len(further)) + further
        )

    def set_range(self, low, high):
        self.call("set_range", (low, high), [self.code["u_lsb"]] * 2)


class HotEnd:
    """It radiates, and the fan raises its convection. Fan and heater are 10 % off the model."""

    def __init__(self, sample_time, fan_factor):
        self.h, self.block, self.sensor, self.fan = sample_time, 210.0, 210.0, 0.0
        self.line, self.fan_factor = deque([47.0] * round(1 / sample_time)), fan_factor

    def advance(self, u):
        self.line.append(u)
        convection = (0.085 + 0.032 * self.fan_factor * self.fan) * (self.block - 22)
        radiation = 6.0e-11 * ((self.block + 273) ** 4 - 295**4)
        power = 0.4 / self.fan_factor**0.5 * self.line.popleft() - convection - radiation
        self.sensor += self.h * (self.block - self.sensor) / 4.5
        self.block += self.h * power / 16.7


class Winding:
    """Its iron saturates, and the bridge cannot give more than the bus allows."""

    def __init__(self, sample_time):
        self.h, self.current, self.next, self.emf, self.bus = sample_time, 0.0, 0.0, 0.0, 16.0

    def advance(self, u):
        limit = self.bus / math.sqrt(3)
        voltage, self.next = min(max(self.next, -limit), limit), u
        for _ in range(20):
            inductance = 2e-4 / (1 + (self.current / 25) ** 2)
            self.current += self.h / 20 * (voltage - self.emf - 0.36 * self.current) / inductance


class Servo:
    """With dry friction and cogging."""

    def __init__(self, sample_time):
        self.h, self.angle, self.speed, self.current, self.last = sample_time, 0.0, 0.0, 0.0, 0.0

    def advance(self, u):
        for i in range(20):
            self.current += self.h / 20 * ((self.last if i < 10 else u) - self.current) / 1.6e-4
            drag = (
                1e-5 * self.speed + 4e-3 * math.tanh(self.speed) + 2e-3 * math.sin(12 * self.angle)
            )
            self.speed += self.h / 20 * (0.038 * self.current - drag) / 3e-5
            self.angle += self.h / 20 * self.speed
        self.last = u


class Turning:
    """A motor with dry friction. Its angle is not wrapped."""

    def __init__(self, sample_time, gain, lag, friction, angle):
        self.h, self.gain, self.lag, self.friction = sample_time, gain, lag, friction
        self.angle, self.speed = angle, 0.0

    def advance(self, u):
        push = self.gain * (u - self.friction * math.tanh(10 * self.speed / self.gain))
        change = (push - self.speed) * -math.expm1(-self.h / self.lag)
        self.angle, self.speed = (
            self.angle + self.h * (self.speed + change / 2),
            self.speed + change,
        )


class CartPendulum:
    """The full equations of motion. The angle is 0 upright."""

    def __init__(self, sample_time, angle):
        self.h, self.x = sample_time, np.array([0.0, 0.0, angle, 0.0])

    @staticmethod
    def slope(x, force):
        _, speed, angle, rate = x
        coupling = -0.06 * math.cos(angle)
        pushes = force - 0.1 * speed - 0.06 * rate**2 * math.sin(angle), 0.588 * math.sin(angle)
        along, around = np.linalg.solve([[0.7, coupling], [coupling, 0.024]], pushes)
        return np.array([speed, along, rate, around])

    def advance(self, u):
        for _ in range(2):
            middle = self.x + self.h / 4 * self.slope(self.x, u)
            self.x = self.x + self.h / 2 * self.slope(middle, u)
