"""One sample of the loop as a linear system, for a narrow box of plants, called a cell.

Each clamp is a line of some slope plus an input that makes up the difference. Two parameters in
[−1, 1] place a plant in the cell. The gain is g/(1 + spread·p₁), so that the plant's input at a
steady state does not depend on p₁. The numerator is that at the middle dead time, plus p₂ times
half the change over the cell. What is of second order in them is an input too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...designer.plants.plant import Plant
from ...designer.polynomials.delta_basis import chain, natural_basis
from ...designer.polynomials.poly import ONE, Floats, Poly
from .clamped_loop import ClampedLoop, above, chord_window, plant_of
from .interval_matrices import IntervalMatrix
from .linear_system import LinearSystem, Meter, Responses
from .plant_boxes import PlantBox
from .zonotopes import Merger, peak_metric

# The error of the chord between two dead times is (1 − q)βz, where z is the plant's input. With m
# a low-pass of z by this gain and h = z − m, that is (1 − (1 − gain)q)βh, which vanishes at rest.
_SMOOTHING = 1 / 8


class Input:
    """The numbers of the system's inputs."""

    R, LOAD = range(2)  # known
    NOISE, SLEW, CLAMP = range(2, 5)  # what the sensor, the rate limit and the range add
    DRIVE, LATE = range(5, 7)  # to the plant's input, and to that times p₂
    CHANGE, CHORD, DRIFT, V_ERROR = range(7, 11)  # δa and δb; βh; the change of w; minor roundings
    ROUNDINGS = range(11, 14)
    COUNT = 14


class Slopes(NamedTuple):
    slew: float
    clamp: float
    leak: float  # For any leak from 0 to 1, w is within drift + leak·|w| of (1 − leak)·last w.


@lru_cache(maxsize=256)
def _chain(den: Poly, polynomials: tuple[Poly, ...]) -> Floats:
    """`chain` for den·x = Σ polynomial·signal, as one matrix on the stages, x and the signals."""
    order = max(1, den.degree, *(p.degree for p in polynomials))
    return np.hstack(chain([-den, *polynomials], *natural_basis(den, order)))


class Cell:
    """`signals` numbers those that are bounded at each sample; a name is missing if none needs it.

    They are y; v; "step", v less the last u; "slewed", v after the rate limit; "drive", the plant's
    input after its gain; and h.
    """

    def __init__(self, loop: ClampedLoop, box: PlantBox, leak: float, meter: Meter) -> None:
        self.loop, self.box, self.leak, self.meter = loop, box, leak, meter
        (low, high), plant, short = box.gains[0], plant_of(box), box.short
        assert isinstance(short, Plant)
        self.gain = float(2 * low * high / (low + high))
        self.spread = float((high - low) / (high + low))
        self.late, self.on_input = short is not plant, plant.input_disturbance
        self.terms = 1 + bool(self.spread) + self.late
        self.chord = above(box.chord_error)
        self.window = chord_window(box) if self.chord else 0
        self.keeps_w = loop.drift < loop.disturbance or not self.on_input
        self.slews = loop.rate < np.inf
        self.lag = min(short.b.delay, plant.b.delay) - 1
        numerators = ((plant.b + sign * short.b).shifted(-self.lag) / 2 for sign in (1, -1))
        others = ONE, Poly([1, _SMOOTHING - 1]), plant.c * int(not self.on_input)
        self._plant = _chain(plant.a, (*numerators, *others))
        roundings = (p for p, _ in loop.main_roundings)
        self._controller = _chain(loop.A, (loop.S, -loop.T, loop.W, *roundings))
        counts = {"controller": len(self._controller) - 1, "plant": len(self._plant) - 1}
        counts |= {"delay": self.lag, "w": self.keeps_w, "u": self.slews, "m": bool(self.chord)}
        ends = np.cumsum(list(counts.values()))
        self._states = {
            name: slice(end - count, end)
            for (name, count), end in zip(counts.items(), ends, strict=True)
        }
        self.size = int(ends[-1])
        names = ["y", "v", *["step", "slewed"] * self.slews, *["h"] * bool(self.chord)]
        names += ["drive"] * (self.terms > 1)
        self._names, self.signals = names, {"slewed": 1} | {x: i for i, x in enumerate(names)}
        self._responses: dict[Slopes, Responses] = {}

    def responses(self, slopes: Slopes) -> Responses:
        """Of the `signals`."""
        if slopes not in self._responses:
            self.meter(500 + self.size**2 / 15)
            values, sizes = (self._sample(slopes, f) for f in (np.positive, np.abs))
            # An operation errs by 2^−53 of the sizes, and the longest chain has fewer than these.
            operations = 4 * (self._plant.shape[1] + self._controller.shape[1] + 16)
            whole = IntervalMatrix(values, operations * 2.0**-53 * sizes)
            system = LinearSystem(whole[:, : self.size], self.meter)
            self._responses[slopes] = Responses(system, whole[:, self.size :])
        return self._responses[slopes]

    def _sample(self, slopes: Slopes, f: Callable[[Any], Any]) -> Floats:
        """The next state and the `signals`, as rows over the state and the inputs.

        Every coefficient passes through f.
        """
        unit = IntervalMatrix.constant(np.eye(self.size + Input.COUNT), self.terms).mid
        x = {name: unit[:, rows] for name, rows in self._states.items()}
        e, zero = [unit[:, [self.size + i]] for i in range(Input.COUNT)], 0 * unit[:, :1]

        def stages(weights: Floats, *operands: Floats) -> Floats:
            return np.asarray(f(weights) @ np.concatenate(operands, axis=1))

        w = f(1 - slopes.leak) * x["w"] + e[Input.DRIFT] if self.keeps_w else zero
        load, own = w + e[Input.LOAD], [e[i] for i in Input.ROUNDINGS]
        own = own[: len(self.loop.main_roundings)]
        others = e[Input.CHANGE], e[Input.CHORD], load
        y = stages(self._plant[:1], x["plant"], zero, zero, zero, *others)
        given = e[Input.R], y + e[Input.NOISE]
        v = stages(self._controller[:1], x["controller"], zero, *given, zero, *own)
        found = {"y": y, "v": v + e[Input.V_ERROR], "slewed": v + e[Input.V_ERROR]}
        if self.slews:
            found["step"] = found["v"] + f(-1) * x["u"]
            found["slewed"] = slopes.slew * found["v"] + (1 - slopes.slew) * x["u"] + e[Input.SLEW]
        u = slopes.clamp * found["slewed"] + e[Input.CLAMP]
        line = np.concatenate([u + load * self.on_input, x["delay"]], axis=1)
        drive, late = self.gain * line[:, -1:] + e[Input.DRIVE], e[Input.LATE].copy()
        if self.spread:  # drive = gain·z − p₁·spread·drive
            drive[1] += f(-self.spread) * drive[0]
        if self.late:
            late[-1] += drive[0]
        after = {
            "controller": stages(self._controller[1:], x["controller"], v, *given, u, *own),
            "plant": stages(self._plant[1:], x["plant"], y, drive, late, *others),
            "delay": line[:, :-1],
            "w": w,
            "u": u,
        }
        if self.chord:
            found["h"] = line[:, :1] + f(-1) * x["m"]
            after["m"] = x["m"] + _SMOOTHING * found["h"]
        found["drive"] = drive
        rows = [after[name] for name, old in x.items() if old.size]
        return np.concatenate([*rows, *(found[name] for name in self._names)], axis=1)

    @cached_property
    def free(self) -> Responses:
        """While no clamp acts."""
        return self.responses(Slopes(1.0, 1.0, self.leak))

    @lru_cache(maxsize=4)  # noqa: B019  It holds on to four cells at most.
    def radii(self, leak: float) -> Floats:
        """Of the inputs that no signal affects."""
        loop, found = self.loop, np.zeros(Input.COUNT)
        unknown = loop.load + loop.disturbance * (not self.keeps_w)
        change = loop.drift + leak * loop.disturbance if leak < 1 else loop.disturbance
        # 1 − leak is rounded, which is as if the leak were that much larger.
        found[Input.DRIFT] = (change + 2.0**-50 * loop.disturbance) * self.keeps_w
        found[Input.NOISE], found[Input.V_ERROR] = loop.noise, loop.minor_roundings
        found[Input.DRIVE], found[Input.CHORD] = self.gain * unknown, 2 * self.chord * unknown
        for i, (_, size) in zip(Input.ROUNDINGS, loop.main_roundings, strict=False):
            found[i] = size
        return found * (1 + 2.0**-49)

    @cached_property
    def weights(self) -> Floats:
        """Roughly, the effect of each input on y, relative to that of u."""
        self.free.extend(9)
        gains = self.free.sums[0, 512 * self.free.count]
        return np.asarray(gains / (gains[Input.CLAMP] + 1e-200))

    @cached_property
    def merger(self) -> Merger:
        """It measures a state by how much that will show in the signals if nothing clamps."""
        self.free.extend(0)
        step, rows = self.free.system.power(1).mid[0, : self.size], self.free.free[0]
        push, metric = step[:, self.size + Input.CLAMP], np.zeros((self.size, self.size))
        self.meter(1000 + self.size**3 / 30)
        shares = {"y": 1, "v": 1, "step": 0.1, "h": 0.01, "drive": 0.1}
        for name in filter(self.signals.__contains__, shares):  # They count so after a pulse in u.
            own = peak_metric(step[:, : self.size], rows[[self.signals[name]]])
            metric += shares[name] * own / (push @ own @ push + 1e-200)
        return Merger(np.nan_to_num(metric))
