"""Runs of a scenario under extreme inputs, all at once in numpy, to hold an envelope against.

The sample time is 1. The plants are given by the test, and the scenario is read from the spec's
tables, so only the controller's coefficients and `Reference` come from the tool.
"""

import math
from typing import NamedTuple

import numpy as np
from plain_code import whole_proof

from superstable.firmware_sim import Reference

RUN_ROUNDOFF = 1e-14  # of the largest value: what the simulation's own doubles may be off by


class TruePlant(NamedTuple):
    """a y = b u + c w + f x, ascending in q, for a measured disturbance x. By default c is b."""

    a: list
    b: list
    c: list | None = None
    f: list | tuple = (0,)


class Runs(NamedTuple):
    """Each has the axes (sample, run). u is the controller's, before a float actuator rounds it."""

    y: np.ndarray
    u: np.ndarray


def extreme_signals(random, samples, count):
    """Signals of ±1: the two constants, and others that switch once, or at random rates."""
    flips = random.random((samples, count)) < random.choice([0, 0.03, 0.2, 0.5, 1], count)
    flips[random.integers(samples, size=count // 3), np.arange(count // 3)] ^= True
    found = random.choice([-1, 1], count) * (-1.0) ** np.cumsum(flips, axis=0)
    found[:, -2:] = -1, 1
    return found


def _levels(events, start, samples):
    found = np.tile(np.asarray(start, float), (samples, 1))
    for time, *values in [[0, events]] if np.isscalar(events) else events:
        found[time:] = values
    return found.T


def _filtered(polynomials, past):
    """The newest sample of each run's polynomial in q times its signal."""
    count = min(len(polynomials), len(past))
    return (polynomials[:count] * past[::-1][:count]).sum(axis=0)


def _columns(polynomials, repeats=1):
    length = max(map(len, polynomials))
    padded = [np.pad(np.asarray(p, float), (0, length - len(p))) for p in polynomials]
    return np.repeat(padded, repeats, axis=0).T


def _exact_law(code, rate, shape):
    """A v = S r − T y − Tₓ x + (A − R) u for every run at once, then the slew limit and clamp."""
    law, past = code.controller, np.zeros((5, *shape))
    feed = law.further[0] if law.further else 0 * law.T
    weights = [_columns([p]) for p in (law.S, -law.T, -feed, code.observer - law.R, -code.observer)]

    def step(t, r, y, x, limits):
        past[0, t], past[1, t], past[2, t] = r, y, x
        past[4, t] = sum(map(_filtered, weights, past[:, : t + 1]))
        last = past[3, t - 1]  # At the start that is the final row, which is still zero.
        past[3, t] = np.clip(np.clip(past[4, t], last - rate, last + rate), *limits)
        return past[3, t]

    return step


def _rounding_law(code, signals, count, tie):
    """A `Reference` for each run, between converters that round as `tie` does."""
    references, kind = [Reference(code) for _ in range(count)], code.format
    y_lsb, u_lsb = float(code.scaling.y_lsb), float(code.scaling.u_lsb)
    word = (lambda x: float(np.dtype(kind.name).type(x))) if kind.is_float else tie
    sensor = signals.get("y_lsb") if kind.is_float else None

    def step(t, r, y, x, limits):
        y, found = np.round(y / sensor) * sensor if sensor else y, []
        for reference, reading in zip(references, y, strict=True):
            if code.scaling.variable:
                reference.set_range(*(word(end / u_lsb) for end in limits))
            found.append(word(reference.step(word(r / y_lsb), word(reading / y_lsb))))
            reference.channels[0].output = found[-1]  # The C holds it in the signal's type.
        return np.array(found) * u_lsb

    return step


def half_up(x):
    return math.floor(x + 0.5)


def half_down(x):
    return math.ceil(x - 0.5)


def simulate(given, code, plants, samples, count, tie=half_up):
    """`count` runs of the first scenario on each plant. In every other run the sensor clips."""
    signals, scenario, random = given["signals"], given["scenarios"][0], np.random.default_rng(0)
    y_rest, u_rest = (signals.get(key, 0.0) for key in ("y_rest", "u_rest"))
    (r,) = _levels(scenario.get("setpoint", []), y_rest, samples)
    (load,) = _levels(scenario.get("load", []), 0, samples)
    (x,) = _levels(scenario.get("feedforward", {}).get("x", []), 0, samples)
    limits = _levels(scenario.get("u_range", []), signals["u_range"], samples).T
    w, noise, x_noise = (
        np.tile(extreme_signals(random, samples, count), len(plants)) for _ in "wnx"
    )
    w, drift = w * signals.get("disturbance", 0), signals.get("disturbance_rate", np.inf)
    for t in range(samples if drift < np.inf else 0):
        last = w[t - 1] if t else 0
        w[t] = np.clip(w[t], last - drift, last + drift)
    w, x_noise = w + load[:, None], x_noise * given.get("feedforward", [{}])[0].get("noise", 0)
    a, b, c, f = (
        _columns(each, count)
        for each in zip(*(p._replace(c=p.b if p.c is None else p.c) for p in plants), strict=True)
    )
    exact = code.format.name == "float64" and not ("setpoint" in given or "y_lsb" in signals)
    if exact:
        law = _exact_law(code, signals.get("u_rate", np.inf), w.shape)
    else:
        law = _rounding_law(code, signals, w.shape[1], tie)
    y, u, applied = np.zeros((3, *w.shape))
    clips, actuator = np.arange(w.shape[1]) % 2 == 0, signals.get("u_lsb")
    for t in range(samples):
        pairs = (b, applied), (c, w), (f, x[:, None]), (-a, y)
        y[t] = sum(_filtered(p, past[: t + 1]) for p, past in pairs)
        reading = np.where(clips, np.clip(y[t] + y_rest, *signals["y_range"]), y[t] + y_rest)
        u[t] = law(
            t, r[t], reading + noise[t] * signals.get("noise", 0), x[t] + x_noise[t], limits[t]
        )
        applied[t] = (np.round(u[t] / actuator) * actuator if actuator else u[t]) - u_rest
    return Runs(y + y_rest, u)


def ends(tube, samples):
    """A tube's low and high end at each sample. Its last sample holds for ever."""
    index = np.minimum(np.arange(samples), len(tube.low) - 1)
    return tube.low[index], tube.high[index]


def assert_inside(envelope, runs):
    assert not envelope.failure
    for name, values in runs._asdict().items():
        low, high = ends(getattr(envelope, name), len(values))
        beyond = np.maximum(low - values.min(axis=1), values.max(axis=1) - high)
        worst, room = beyond.argmax(), RUN_ROUNDOFF * np.abs(values).max()
        assert beyond[worst] <= room, f"{name} is {beyond[worst]:.3g} outside at sample {worst}"


def assert_enclosed(given, plants=None, samples=40, count=60, ties=(half_up,), **options):
    """No run leaves the envelope, by default on the spec's plant in q. Returns the certificate."""
    result = whole_proof(given, **options)
    plants = plants or [TruePlant(given["plant"]["den"], given["plant"]["num"])]
    for tie in ties:
        runs = simulate(given, result.implementation, plants, samples, count, tie)
        assert_inside(result.certificate.envelopes[0], runs)
    return result.certificate
