"""One sample of the loop as a linear system, for a narrow box of plants, called a cell.

Each block on `DEMAND` is a line of some slope plus an input that makes up the difference. Every
other block adds to the input at its port. Two parameters in [−1, 1] place a plant in the cell. The
gain is g/(1 + spread·p₁), so that the plant's input at a steady state does not depend on p₁. The
numerator is the mean of two vertices, plus p₂ times half their difference. What is of second order
in them is an input too.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .....designer.blocks.block import ACTUATOR, CHANGE, OUTPUT, STATES
from .....designer.plants.family import Enclosure
from .....designer.plants.matrix_plant import MatrixPlant
from .....designer.polynomials.delta_basis import chains
from .....designer.polynomials.matrix import PolyMatrix
from .....designer.polynomials.poly import Floats, Poly
from .....designer.polynomials.rationals import FEW_ROUNDOFFS, above
from ..sets.interval_matrices import IntervalMatrix
from ..sets.linear_system import LinearSystem, Meter, Responses
from ..sets.tubes import LostError
from .clamped_loop import ClampedLoop, KnownSignals, rest_of

FURTHER = 1e6  # times its reach: how far y may go in a run that only serves a restart
# The error of the chord between two dead times is (1 − q)βz, where z is the plant's input. With m
# a low-pass of z by this gain and h = z − m, that is (1 − (1 − gain)q)βh, which vanishes at rest.
_SMOOTHING = 1 / 8
# For the ball alone: `Cell._plant_stages` covers the states' part in the error of sampling.
COVERED = {STATES: 0.0}


class Slopes(NamedTuple):
    """How the loop is written as a linear system. Any values from 0 to 1 are valid."""

    chords: tuple[float, ...]  # for each block on `DEMAND`
    leak: float  # w is within drift + leak·|w| of (1 − leak) times its last value

    @property
    def clamp(self) -> float:
        return self.chords[-1]


class Inputs(NamedTuple):
    """Where each kind of input lies among the system's."""

    known: slice
    plant: slice  # added to each of its rows
    chord: slice  # βh, for each of those
    roundings: slice  # the main ones
    reading: slice
    demand: slice  # what each block on `DEMAND` adds to its chord
    load: slice  # what the blocks on `ACTUATOR` add, if there are any
    drive: slice  # added to the plant's input after its gain
    late: slice  # added to that input times p₂
    drift: slice  # the change of w
    minor: slice  # the other roundings, added to v

    @property
    def clamp(self) -> int:
        return int(self.demand.stop - 1)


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
        read = x if H is None else (np.abs if sizes else np.positive)(H.constants()) @ x
        found[sizes] = read, after
    return found


def _slices(counts: dict[str, int]) -> dict[str, slice]:
    ends = accumulate(counts.values())
    return {name: slice(end - counts[name], end) for name, end in zip(counts, ends, strict=True)}


class Cell:
    """The loop's equations for the plants of one enclosure, under a scenario's known inputs.

    `signals` numbers those that are bounded at each sample: y; v; h, if there is a chord; and
    "drive", the plant's input after its gain, if the cell has any width. `read` has the number of
    the signal that each block on `DEMAND` reads, and `sensors` that of each further sensor.
    """

    def __init__(
        self, loop: ClampedLoop, plants: Enclosure, known: Floats, leak: float, meter: Meter
    ) -> None:
        (self.balls, chord), (low, high) = rest_of(plants), plants.gains[0]
        short, long = (MatrixPlant.of(plants.vertices[end]) for end in (0, -1))
        if len(plants.vertices) > 2 or (short.A, short.H) != (long.A, long.H):
            raise LostError("these plants differ in more than their gain and dead time")
        self.loop, self.leak, self.meter = loop, leak, meter
        self.gain = float(2 * low * high / (low + high))
        self.spread, self.late = float((high - low) / (high + low)), len(plants.vertices) > 1
        self.terms = 1 + bool(self.spread) + self.late
        self._adds = np.array([j == 0 for j in long.adds_to], float)
        self.peaks = loop.peaks_of_w(known)
        # A known input behind the dead time is scaled by g·(1 − spread·p₁). That leaves out this.
        self._undelayed, squared = long.undelayed, high * ((high - low) / (high + low)) ** 2
        self._undelayed_error = sum(
            above(squared * max(row[j].l1() for row in long.C.rows)) * np.abs(known[:, 1 + j]).max()
            for j in long.undelayed
        )
        self._errors = chord.errors if chord else ()
        self.chord, self.window = (
            above(max(self._errors, default=fmpq())),
            chord.window if chord else 0,
        )
        self.keeps_w = loop.drift < loop.disturbance or not self._adds[0]
        self.lag = min(b.delay for (b,) in long.B.rows + short.B.rows if b) - 1
        self._plant, rows = self._plant_stages(long, short), long.A.shape[0]
        feedbacks = (-T for T in (loop.T, *loop.sensors, *loop.feeds))
        drives = [loop.S, *feedbacks, loop.W, *(p for p, _ in loop.main_roundings)]
        self._controller = _stages(PolyMatrix([[loop.A]]), PolyMatrix([drives]))
        slews = any(CHANGE in block.reads for block in loop.on_demand)
        counts = {
            "controller": len(self._controller[False][1]),
            "plant": len(self._plant[False][1]),
        }
        counts |= {"delay": self.lag, "w": self.keeps_w, "u": slews, "m": bool(chord)}
        self._states, self.size = _slices(counts), sum(counts.values())
        counts = dict.fromkeys(Inputs._fields, 1) | {"known": loop.known, "plant": rows}
        counts |= {"chord": rows * bool(chord), "roundings": len(loop.main_roundings)}
        counts |= {"demand": len(loop.on_demand), "load": bool(loop.on_actuator)}
        self.inputs, self.count = Inputs(**_slices(counts)), sum(counts.values())
        read = [f"read {i}" if i or slews else "v" for i in range(len(loop.on_demand))]
        names = ["y", "v", *read, *["h"] * bool(chord), *["drive"] * (self.terms > 1)]
        self.signals = {name: i for i, name in enumerate(dict.fromkeys(names))}
        self.read = [self.signals[name] for name in read]
        self.sensors = range(len(self.signals), len(self.signals) + len(loop.sensors))
        self._responses: dict[Slopes, Responses] = {}

    def _plant_stages(
        self, long: MatrixPlant, short: MatrixPlant
    ) -> dict[bool, tuple[Floats, Floats]]:
        """Driven by its input, that times p₂, the inputs `plant` and `chord`, and each w."""
        unit = PolyMatrix.identity(long.A.shape[0])
        both = (long.B + short.B).beside(long.B - short.B).map(lambda p: p.shifted(-self.lag) / 2)
        drives = both.beside(unit)
        if self.chord:
            pairs = zip(unit.rows, self._errors, strict=True)
            shares = PolyMatrix([p * (x / max(self._errors)) for p in row] for row, x in pairs)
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
        return _stages(long.A, drives, H, sum(above(ball.error) for ball in self.balls))

    def responses(self, slopes: Slopes) -> Responses:
        """The tables of the `signals` and `sensors`."""
        if slopes not in self._responses:
            if not all(0 <= x <= 1 for x in (*slopes.chords, slopes.leak)):
                raise LostError("a chosen slope is not from 0 to 1")
            self.meter(500 + self.size**2 / 15)
            values, sizes = (self._sample(slopes, each) for each in (False, True))
            # An operation errs by 2^−53 of the sizes, and the longest chain has fewer than these.
            widths = (x[False][1].shape[1] for x in (self._plant, self._controller))
            operations = 4 * (sum(widths) + 16 + len(slopes.chords))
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
        e = {name: unit[:, self.size :][:, rows] for name, rows in self.inputs._asdict().items()}
        (read, plant), (demand, controller) = self._plant[sizes], self._controller[sizes]
        f, zero = np.abs if sizes else np.positive, 0 * unit[:, :1]

        def stages(weights: Floats, *operands: Floats) -> Floats:
            return np.asarray(weights @ np.concatenate(operands, axis=1))

        r, load, *feeds = (e["known"][:, [i]] for i in range(2 + len(self.loop.feeds)))
        w = f(1 - slopes.leak) * x["w"] + e["drift"] if self.keeps_w else zero
        loads = w + load, *feeds
        acting = [
            self.gain * each if j in self._undelayed else each for j, each in enumerate(loads)
        ]
        for j in self._undelayed if self.spread else ():
            acting[j][1] += f(-self.spread) * acting[j][0]
        others = e["plant"], e["chord"], *acting
        y, sensors = np.split(stages(read, x["plant"], zero, zero, *others), [1], axis=1)
        given = r, y + e["reading"], sensors, *feeds
        u = stages(demand, x["controller"], *given, zero, e["roundings"]) + e["minor"]
        found = {"y": y, "v": u}
        for i, (block, slope) in enumerate(zip(self.loop.on_demand, slopes.chords, strict=True)):
            base = x["u"] if block.reads[0] == CHANGE else zero
            found[f"read {i}"] = u + f(-1) * base
            u = slope * u + (1 - slope) * base + e["demand"][:, [i]]
        applied = u + e["load"].sum(axis=1, keepdims=True) + stages(self._adds[None], *loads)
        line = np.concatenate([applied, x["delay"]], axis=1)
        drive, late = self.gain * line[:, -1:] + e["drive"], e["late"].copy()
        if self.spread:  # drive = gain·z − p₁·spread·drive
            drive[1] += f(-self.spread) * drive[0]
        if self.late:
            late[-1] += drive[0]
        after = {
            "controller": stages(controller, x["controller"], *given, u, e["roundings"]),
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
        return np.concatenate([*rows, *(found[name] for name in self.signals), sensors], axis=1)

    @property
    def linear(self) -> Slopes:
        """The slopes while no block acts."""
        return Slopes((1.0,) * len(self.read), self.leak)

    @cached_property
    def needs_peaks(self) -> bool:
        """Whether what the `balls` add depends on the signals. Otherwise `radii` has it."""
        return bool(self.loop.on_actuator) or not all(ball.is_tiny for ball in self.balls)

    @lru_cache(maxsize=4)  # noqa: B019  It holds on to four cells at most.
    def radii(self, leak: float) -> Floats:
        """The sizes of the inputs that no signal affects."""
        loop, inputs, found = self.loop, self.inputs, np.zeros(self.count)
        unknown = loop.load + loop.disturbance * (not self.keeps_w)
        change = loop.drift + leak * loop.disturbance if leak < 1 else loop.disturbance
        # 1 − leak is rounded, which is as if the leak were that much larger.
        found[inputs.drift] = (change + FEW_ROUNDOFFS * loop.disturbance) * self.keeps_w
        found[inputs.reading], found[inputs.minor] = loop.noise, loop.minor_roundings
        found[inputs.drive], found[inputs.chord] = self.gain * unknown, 2 * self.chord * unknown
        found[inputs.roundings] = [size for _, size in loop.main_roundings]
        found[inputs.plant] = self._undelayed_error
        crude = {
            OUTPUT: FURTHER * np.ptp(loop.reach),
            ACTUATOR: np.abs(loop.limits).max() + loop.load,
        }
        for ball in () if self.needs_peaks else self.balls:
            found[inputs.plant] += KnownSignals({}, self.peaks | COVERED | crude).added_by(ball)[1]
        return found * (1 + 2 * FEW_ROUNDOFFS)
