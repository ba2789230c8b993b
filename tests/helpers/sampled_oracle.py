"""Loops sampled by scipy at any dead time, with eigenvalues for stability: no code of the tool."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import tf2ss


class Sampled(NamedTuple):
    """num(s)/den(s) behind a hold at one sample a second, under R u = −T y."""

    num: np.ndarray
    den: np.ndarray
    R: np.ndarray
    T: np.ndarray

    def _model(self, delay):
        """x' = F x + early·u(t − n) + late·u(t − n + 1), and y = C x + D u(t − n)."""
        A, B, C, D = tf2ss(self.num, self.den)
        order, whole = len(A), int(np.ceil(delay))
        block = np.block([[A, B], [np.zeros((1, order + 1))]])
        full, late = expm(block), expm(block * (whole - delay))[:order, order]
        return full[:order, :order], full[:order, order] - late, late, C[0], D[0, 0], whole

    def polynomials(self, delay, gain=1.0):
        """a and b, ascending in q."""
        F, early, late, C, D, whole = self._model(delay)
        a = np.poly(F)
        first, second = (np.poly(F - np.outer(x, C)) - a for x in (early, late))
        b = first + np.append(second[1:], 0) + D * a
        return a, gain * np.concatenate([np.zeros(whole), b])

    def radius(self, delay, gain=1.0):
        return radius(*self.polynomials(delay, gain), self.R, self.T)

    def response(self, delay, omega):
        F, early, late, C, D, whole = self._model(delay)
        z = np.exp(1j * omega)
        inputs = early + z[:, None] * late
        states = np.linalg.solve(z[:, None, None] * np.eye(len(F)) - F, inputs[..., None])
        return (states[..., 0] @ C + D) * z**-whole


def radius(a, b, R, T):
    """The largest closed-loop pole."""
    return np.abs(
        np.roots(np.polynomial.polynomial.polyadd(np.convolve(a, R), np.convolve(b, T)))
    ).max()


def at(p, omega):
    return np.polyval(np.asarray(p, float)[::-1], np.exp(-1j * omega))


def resonant(seed):
    """A lag and a light resonance, often above half the sample rate, under a PI; a dead time."""
    random = np.random.default_rng(seed)
    while True:
        lag, speed = random.uniform(2, 10), random.uniform(0.5, 9)
        damping, size = 10 ** random.uniform(-2.6, -1.3), random.uniform(0.005, 0.05)
        mode = [1, 2 * damping * speed, speed**2]
        num = np.polyadd(mode, random.choice([-1, 1]) * size * speed**2 * np.array([lag, 1]))
        kp = random.uniform(0.3, 2)
        T = np.array([kp + kp / lag * random.uniform(0.3, 1), -kp])
        loop = Sampled(num, np.convolve([lag, 1], mode), np.array([1.0, -1.0]), T)
        delay = round(random.choice([0, random.uniform(0, 3)]), 3)
        if loop.radius(delay) < 0.998:
            return loop, delay
