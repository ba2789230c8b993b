"""Seeded logs of known plants, open and closed loop, with drift and coarse sensors."""

from typing import NamedTuple

import numpy as np
from sampled_oracle import Sampled, at, radius
from scipy.signal import lfilter

KINDS = ("step", "steps", "binary", "setpoint", "hidden setpoint", "regulating", "relay", "steps")


class Log(NamedTuple):
    """A row a second."""

    kind: str
    plant: Sampled
    delay: float
    u: np.ndarray
    y: np.ndarray
    setpoint: np.ndarray | None

    @property
    def gain(self):
        return self.plant.num[-1]

    def save(self, path):
        columns = {"time": np.arange(len(self.u)), "u": self.u, "y": self.y}
        columns |= {} if self.setpoint is None else {"setpoint": self.setpoint}
        rows = np.column_stack(list(columns.values()))
        np.savetxt(path, rows, "%.6g", ",", header=",".join(columns), comments="")
        return path

    def sensitivity(self, controller, sample_time):
        """The peak on the true plant; infinite if the loop is unstable."""
        num, den = self.plant[:2]
        stretched = (p / sample_time ** np.arange(len(p))[::-1] for p in (num, den))
        a, b = Sampled(*stretched, None, None).polynomials(self.delay / sample_time)
        R, T = np.array(list(controller.R)), np.array(list(controller.T))
        omega = np.geomspace(1e-4, np.pi, 2000)
        back = at(a, omega) * at(R, omega)
        peak = np.abs(back / (back + at(b, omega) * at(T, omega))).max()
        return peak if radius(a, b, R, T) < 1 else np.inf


def _closed_loop(a, b, law, load, sense):
    u, y, read = (np.zeros(len(load) + len(b)) for _ in range(3))
    drive, first = u.copy(), len(b)
    for t in range(first, len(u)):
        y[t] = b[1:] @ drive[t - 1 : t - len(b) : -1] - a[1:] @ y[t - 1 : t - len(a) : -1]
        read[t] = sense(y[t], t - first)
        u[t] = law(t - first, read[t])
        drive[t] = u[t] + load[t - first]
    return u[first:], read[first:]


def simulated(seed):
    """u stays within 0 to 100 and rests at 40."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def between(low, high):
        return np.exp(random.uniform(np.log(low), np.log(high)))

    gain, lag = between(0.1, 30) * random.choice([1, 1, 1, -1]), between(8, 120)
    delay, shape = lag * between(0.02, 0.4), random.choice(["one", "two", "two", "ringing"])
    den = {
        "one": [lag, 1],
        "two": np.convolve([lag, 1], [lag * between(0.05, 0.6), 1]),
        "ringing": [(lag / 2) ** 2, lag * between(0.25, 0.8), 1],
    }[shape]
    plant = Sampled(np.array([gain]), np.array(den), None, None)
    a, b = plant.polynomials(delay)
    count, size = int(max(lag * between(2.5, 25), 120)), between(8, 35)
    sigma, lsb = abs(gain) * size * between(0.002, 0.03), abs(gain) * size * between(0.002, 0.06)
    noise, wander = sigma * random.normal(size=count), np.cumsum(random.normal(size=count))
    if random.random() < 0.5:
        wander = np.sin(np.arange(count) * between(1, 12) / count + random.uniform(0, 6))
    load = (wander - wander[0]) / np.ptp(wander) * size * between(0.02, 0.5)

    def sense(y, t):
        return np.round((y + noise[t]) / lsb) * lsb

    def levels(hold, values):
        held = np.repeat(values(count // hold + 1), hold)
        return np.append(np.zeros(count // 12), held)[:count]

    hold, r = int(min(lag * between(1.5, 5), count / 3)), None
    steps = levels(hold, lambda n: size * random.uniform(0.3, 1, n) * (-1) ** np.arange(n))
    if kind in ("step", "steps", "binary"):
        u = steps if kind == "steps" else levels(count, lambda n: np.full(n, size))
        if kind == "binary":
            u = levels(int(min(lag / 2, count / 20)), lambda n: size * random.choice([-1, 1], n))
        y = sense(lfilter(b, a, u + load), slice(None))
    else:
        r = gain * steps * 0.7 * kind.endswith("setpoint")
        kp, state = between(0.15, 0.5) * lag / (gain * (delay + lag / 3)), [0.0]

        def pi(t, y):
            u = np.clip(state[0] + kp * (r[t] - y), -40, 60)
            state[0] += kp / lag * (r[t] - y) * (-40 < u < 60)
            return u

        def relay(t, y):
            error = (gain * size / 4 - y) / (gain * size)
            state[0] = size * np.sign(error) if abs(error) > 0.1 else state[0]
            return state[0] * (t > count // 12)

        u, y = _closed_loop(a, b, relay if kind == "relay" else pi, load, sense)
    logged = kind == "setpoint" or (kind == "regulating" and random.random() < 0.5)
    return Log(kind, plant, delay, 40 + u, 20 + y, 20 + r if logged else None)
