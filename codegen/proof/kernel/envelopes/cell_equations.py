"""One sample of the loop as a linear system, for a narrow box of plants, called a cell.

Each clamp is a line of some slope plus an input that makes up the difference. Two parameters in
[−1, 1] place a plant in the cell. The gain is g/(1 + spread·p₁), so that the plant's input at a
steady state does not depend on p₁. The numerator is that at the middle dead time, plus p₂ times
half the change over the cell. What is of second order in them is an input too.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .....designer.plants.matrix_plant import MatrixPlant
from .....designer.polynomials.delta_basis import chains
from .....designer.polynomials.matrix import PolyMatrix
from .....designer.polynomials.poly import Floats, Poly
from ..plant_boxes import PlantBox
from ..sets.interval_matrices import IntervalMatrix
from ..sets.linear_system import LinearSystem, Meter, Responses
from ..sets.zonotopes import Merger, peak_metric
from .clamped_loop import ClampedLoop, above, chord_window

# The error of the chord between two dead times is (1 − q)βz, where z is the plant's input. With m
# a low-pass of z by this gain and h = z − m, that is (1 − (1 − gain)q)βh, which vanishes at rest.
_SMOOTHING = 1 / 8


class Input:
    """The numbers of the system's inputs. Between these lie those that `Cell` numbers."""

    R, LOAD = range(2)  # the first known ones
    NOISE, SLEW, CLAMP = range(-7, -4)  # what the sensor, the rate limit and the range add
    DRIVE, LATE = range(-4, -2)  # to the plant's input, and to that times p₂
    DRIFT, V_ERROR = range(-2, 0)  # the change of w; minor roundings


class Slopes(NamedTuple):
    slew: float
    clamp: float
    leak: float  # For any leak from 0 to 1, w is within drift + leak·|w| of (1 − leak)·last w.


@lru_cache(maxsize=256)
def _stages(
    A: PolyMatrix, drives: PolyMatrix, H: PolyMatrix | None = None, error: float = 0.0
) -> dict[bool, tuple[Floats, Floats]]:
    """`chains` with H x for x; under True, bounds on the sizes of its terms.

    Those are raised so that the round-off allowed for them also covers an `error` in each weight.
    """
    found = {}
    for sizes, f in ((False, np.positive), (True, lambda x: np.abs(x) + 2.0**54 * error)):
        x, after = chains(A, drives, f)
        found[sizes] = (
            x if H is None else (np.abs if sizes else np.positive)(H.constants()) @ x,
            after,
        )
    return found


def _slices(counts: dict[str, int]) -> dict[str, slice]:
    ends = accumulate(counts.values())
    return {name: slice(end - counts[name], end) for name, end in zip(counts, ends, strict=True)}


class Cell:
    """`signals` numbers those that are bounded at each sample; a name is missing if none needs it.

    They are y; v; "step", v less the last u; "slewed", v after the rate limit; "drive", the plant's
    input after its gain; h; and each of the further `sensors`.

    `inputs` numbers those that `Input` does not: the "known" ones; for each row of the plant its
    "change", δa and δb, and its "chord", βh; and the main "roundings".
    """

    def __init__(self, loop: ClampedLoop, box: PlantBox, leak: float, meter: Meter) -> None:
        self.loop, self.box, self.leak, self.meter = loop, box, leak, meter
        (low, high), plant, short = box.gains[0], *map(MatrixPlant.of, (box.long, box.short))
        self.gain = float(2 * low * high / (low + high))
        self.spread = float((high - low) / (high + low))
        self.late, self._adds = (
            box.short is not box.long,
            np.array([j == 0 for j in plant.adds_to], float),
        )
        self.terms = 1 + bool(self.spread) + self.late
        # A known input behind the dead time is scaled by g·(1 − spread·p₁). What that leaves out
        # changes a row of the plant by at most this, for each unit of the input.
        self._undelayed = plant.undelayed
        norm = max((row[j].l1() for row in plant.C.rows for j in plant.undelayed), default=fmpq())
        self.undelayed_error = above(norm * (high - low) ** 2 * high / (high + low) ** 2)
        self.chord = above(box.chord_error)
        self.window = chord_window(box) if self.chord else 0
        self.keeps_w = loop.drift < loop.disturbance or not self._adds[0]
        self.slews = loop.rate < np.inf
        self.lag = min(b.delay for (b,) in plant.B.rows + short.B.rows if b) - 1
        self._plant, rows = self._plant_stages(plant, short), plant.A.shape[0]
        feedbacks = (-T for T in (loop.T, *loop.sensors, *loop.feeds))
        drives = [loop.S, *feedbacks, loop.W, *(p for p, _ in loop.main_roundings)]
        self._controller = _stages(PolyMatrix([[loop.A]]), PolyMatrix([drives]))
        counts = {
            "controller": len(self._controller[False][1]),
            "plant": len(self._plant[False][1]),
        }
        counts |= {"delay": self.lag, "w": self.keeps_w, "u": self.slews, "m": bool(self.chord)}
        self._states, self.size = _slices(counts), sum(counts.values())
        counts = {"known": loop.known, "change": rows, "chord": rows * bool(self.chord)}
        counts |= {"roundings": len(loop.main_roundings), "others": -Input.NOISE}
        self.inputs, self.count = _slices(counts), sum(counts.values())
        names = ["y", "v", *["step", "slewed"] * self.slews, *["h"] * bool(self.chord)]
        names += ["drive"] * (self.terms > 1)
        self._names, self.signals = names, {"slewed": 1} | {x: i for i, x in enumerate(names)}
        self.sensors = range(len(names), len(names) + len(loop.sensors))
        self._responses: dict[Slopes, Responses] = {}

    def _plant_stages(
        self, long: MatrixPlant, short: MatrixPlant
    ) -> dict[bool, tuple[Floats, Floats]]:
        """Driven by its input, that times p₂, each "change" and "chord", and each w."""
        box, unit = self.box, PolyMatrix.identity(long.A.shape[0])
        both = (long.B + short.B).beside(long.B - short.B).map(lambda p: p.shifted(-self.lag) / 2)
        drives = both.beside(unit)
        if self.chord:
            pairs = zip(unit.rows, box.chord_errors, strict=True)
            shares = PolyMatrix([p * (x / box.chord_error) for p in row] for row, x in pairs)
            drives = drives.beside(shares * Poly([1, _SMOOTHING - 1]))
        own = (
            [c * int(j is None) for c, j in zip(row, long.adds_to, strict=True)]
            for row in long.C.rows
        )
        drives = drives.beside(PolyMatrix(own))
        if not self.loop.sensors:
            return _stages(long.A, drives)
        # No signal bounds these states, so the error of sampling A goes with the round-off.
        H = long.H and long.H.part(slice(1 + len(self.loop.sensors)))
        return _stages(long.A, drives, H, above(box.sampling_error))

    def responses(self, slopes: Slopes) -> Responses:
        """Of the `signals`."""
        if slopes not in self._responses:
            self.meter(500 + self.size**2 / 15)
            values, sizes = (self._sample(slopes, each) for each in (False, True))
            # An operation errs by 2^−53 of the sizes, and the longest chain has fewer than these.
            widths = (x[False][1].shape[1] for x in (self._plant, self._controller))
            operations = 4 * (sum(widths) + 18)
            whole = IntervalMatrix(values, operations * 2.0**-53 * sizes)
            system = LinearSystem(whole[:, : self.size], self.meter)
            self._responses[slopes] = Responses(system, whole[:, self.size :])
        return self._responses[slopes]

    def _sample(self, slopes: Slopes, sizes: bool) -> Floats:
        """The next state and the signals, as rows over the state and the inputs.

        With `sizes`, every coefficient counts as positive.
        """
        unit = IntervalMatrix.constant(np.eye(self.size + self.count), self.terms).mid
        x = {name: unit[:, rows] for name, rows in self._states.items()}
        e, zero = [unit[:, [self.size + i]] for i in range(self.count)], 0 * unit[:, :1]
        (read, plant), (demand, controller) = self._plant[sizes], self._controller[sizes]
        f, own = np.abs if sizes else np.positive, e[self.inputs["roundings"]]

        def stages(weights: Floats, *operands: Floats) -> Floats:
            return np.asarray(weights @ np.concatenate(operands, axis=1))

        w = f(1 - slopes.leak) * x["w"] + e[Input.DRIFT] if self.keeps_w else zero
        loads = w + e[Input.LOAD], *e[2 : 2 + len(self.loop.feeds)]
        acting = [self.gain * x if j in self._undelayed else x for j, x in enumerate(loads)]
        for j in self._undelayed if self.spread else ():
            acting[j][1] += f(-self.spread) * acting[j][0]
        others = *e[self.inputs["change"]], *e[self.inputs["chord"]], *acting
        y, sensors = np.split(stages(read, x["plant"], zero, zero, *others), [1], axis=1)
        given = e[Input.R], y + e[Input.NOISE], sensors, *loads[1:]
        v = stages(demand, x["controller"], *given, zero, *own) + e[Input.V_ERROR]
        found = {"y": y, "v": v, "slewed": v}
        if self.slews:
            found["step"] = found["v"] + f(-1) * x["u"]
            found["slewed"] = slopes.slew * found["v"] + (1 - slopes.slew) * x["u"] + e[Input.SLEW]
        u = slopes.clamp * found["slewed"] + e[Input.CLAMP]
        line = np.concatenate([u + stages(self._adds[None], *loads), x["delay"]], axis=1)
        drive, late = self.gain * line[:, -1:] + e[Input.DRIVE], e[Input.LATE].copy()
        if self.spread:  # drive = gain·z − p₁·spread·drive
            drive[1] += f(-self.spread) * drive[0]
        if self.late:
            late[-1] += drive[0]
        after = {
            "controller": stages(controller, x["controller"], *given, u, *own),
            "plant": stages(plant, x["plant"], drive, late, *others),
            "delay": line[:, :-1],
            "w": w,
            "u": u,
        }
        if self.chord:
            found["h"] = line[:, :1] + f(-1) * x["m"]
            after["m"] = x["m"] + _SMOOTHING * found["h"]
        found["drive"] = drive
        rows = [after[name] for name, old in x.items() if old.size]
        return np.concatenate([*rows, *(found[name] for name in self._names), sensors], axis=1)

    @cached_property
    def free(self) -> Responses:
        """While no clamp acts."""
        return self.responses(Slopes(1.0, 1.0, self.leak))

    @lru_cache(maxsize=4)  # noqa: B019  It holds on to four cells at most.
    def radii(self, leak: float) -> Floats:
        """Of the inputs that no signal affects."""
        loop, found = self.loop, np.zeros(self.count)
        unknown = loop.load + loop.disturbance * (not self.keeps_w)
        change = loop.drift + leak * loop.disturbance if leak < 1 else loop.disturbance
        # 1 − leak is rounded, which is as if the leak were that much larger.
        found[Input.DRIFT] = (change + 2.0**-50 * loop.disturbance) * self.keeps_w
        found[Input.NOISE], found[Input.V_ERROR] = loop.noise, loop.minor_roundings
        found[Input.DRIVE], found[self.inputs["chord"]] = (
            self.gain * unknown,
            2 * self.chord * unknown,
        )
        found[self.inputs["roundings"]] = [size for _, size in loop.main_roundings]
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
        push, metric = step[:, Input.CLAMP], np.zeros((self.size, self.size))
        self.meter(1000 + self.size**3 / 30)
        shares = {"y": 1, "v": 1, "step": 0.1, "h": 0.01, "drive": 0.1}
        counted = [(self.signals[name], shares[name]) for name in shares if name in self.signals]
        for signal, share in counted + [(i, 0.5) for i in self.sensors]:  # after a pulse in u
            own = peak_metric(step[:, : self.size], rows[[signal]])
            metric += share * own / (push @ own @ push + 1e-200)
        return Merger(np.nan_to_num(metric))
