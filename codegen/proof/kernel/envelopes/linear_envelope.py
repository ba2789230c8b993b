"""The envelope of a scenario in which no clamp acts, from the responses of the linear loop.

What the other blocks add are further inputs. A tube for each is guessed and confirmed, and the
tubes of u that follow must leave every block on `DEMAND` idle.

A clamp may act in the first samples, if a tube for its cut u − v is known there. Since
R u = S r − T y + A(u − v), that is one more input.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from flint import fmpq

from .....designer.blocks.block import (
    ACTUATOR,
    CHANGE,
    CONTROLLER,
    DEMAND,
    DISTURBANCE,
    LIMITS,
    OUTPUT,
    PLANT,
    READING,
    SETPOINT,
    STATES,
    Port,
)
from .....designer.polynomials.poly import DIFFERENCE, Floats, Poly
from .....designer.polynomials.rationals import FEW_ROUNDOFFS, above, binary
from ..induction import confirm
from ..plant_boxes import PlantBox
from ..sets.tubes import NOTHING, Filter, Tube, held, recent_peak
from ..slow_signals import disturbance_gains
from .clamped_loop import ClampedLoop, KnownSignals, LoopTubes, rest_of

_GUESSES = 12
_INFLATION, _GROWTH = 0.02, 1.5  # of a guess's width, and its factor from one guess to the next
_Inputs = dict[Port, Tube]
_Y, _U, _CHANGE = 0, 1, -1  # Outputs have the numbers of their rows, but for the change of u.


class LinearEnvelope:
    """For the plants of one box.

    With `timed`, the effects of the noise and of a w without a rate build up from the start, which
    is tighter at an early peak, and slower. Otherwise they count in full at every sample.
    """

    def __init__(self, loop: ClampedLoop, box: PlantBox, timed: bool = False) -> None:
        self._loop, self._box, (self._balls, self._chord) = loop, box, rest_of(box.enclosure)
        self._timed = {READING: loop.noise} if timed else {}
        self._timed |= {DISTURBANCE: loop.disturbance} if timed and math.isinf(loop.drift) else {}
        self._sensors = range(2, 2 + len(loop.sensors))
        slews = any(CHANGE in block.reads for block in loop.on_demand)
        self._outputs = [_Y, _U, *self._sensors, *[_CHANGE] * slews]
        self._rows = range(box.corners[0].plant.A.shape[0])
        self._filters: dict[tuple[int, Port], list[Filter]] = {}
        self._columns: dict[Port, list[Sequence[Poly]]] = {}

    def _numerators(self, output: int, port: Port) -> Sequence[Poly]:
        """From a port to an output, at each corner."""
        if port not in self._columns:
            rows = self._box.numerators(port)
            self._columns[port] = [*rows, [n * DIFFERENCE for n in rows[_U]]]
        return self._columns[port][output]

    def _crude(self, output: int, port: Port) -> float:
        return above(self._box.size * max(n.l1() for n in self._numerators(output, port)))

    @cached_property
    def _bounded(self) -> list[tuple[Port, float, fmpq | None]]:
        """The inputs that are only bounded, with their sizes and any limit on their change."""
        loop = self._loop
        drift = None if math.isinf(loop.drift) else binary(loop.drift)
        sources = [(READING, loop.noise, None), (ACTUATOR, loop.load, None)]
        timeless = [*sources, (DISTURBANCE, loop.disturbance, drift)]
        timeless += [(CONTROLLER.at(0, p), x, None) for p, x in loop.roundings]
        return [source for source in timeless if source[1] and source[0] not in self._timed]

    def _states(self, inputs: Iterable[tuple[Port, Tube]]) -> float:
        """With further sensors the plant is in state space: a bound on the sum of its states."""
        peaks = [(port, tube.peak) for port, tube in inputs] + [x[:2] for x in self._bounded]
        first = 2 + len(self._loop.sensors) + len(self._loop.feeds)
        rows = self._rows if self._sensors else ()
        return 2 * sum(self._crude(first + i, port) * x for i in rows for port, x in peaks if x)

    @cached_property
    def _floors(self) -> dict[int, Floats]:
        """What the bounded inputs add to each output, at each corner."""
        floors = {}
        for output in self._outputs:
            total = np.full(len(self._box.corners), fmpq())
            for port, size, change in self._bounded:
                numerators = self._numerators(output, port)
                gains = disturbance_gains(self._box, numerators, binary(size), change)
                total += np.array(gains) * binary(size)
            floors[output] = np.array([above(x) for x in total])
        return floors

    @cached_property
    def _k_change(self) -> Filter:
        """A bound on each sample of |Σ δ_S Δk_S/k₀|."""
        filters = list(map(Filter.of, self._box.k_changes))
        total = np.zeros(max(len(values) for values, _ in filters))
        for values, _ in filters:
            total[: len(values)] += np.abs(values)
        return Filter(total, 2 * sum(error for _, error in filters))

    def _parts(self, output: int, port: Port, tube: Tube) -> list[Tube]:
        """The response of n₀/k₀ + L at each corner, and then that of each term of L."""
        box, count = self._box, len(self._box.corners)
        crude = self._crude(output, port) * tube.peak
        if crude < 1e-20 * self._loop.reach[1]:  # Such as the error of sampling.
            return [Tube.around(0.0, 2 * crude)] * count + [NOTHING] * (count - 1)
        if (output, port) not in self._filters:
            centre, slopes = box.responses(self._numerators(output, port))
            responses = *box.at_corners(centre, slopes), *slopes
            self._filters[output, port] = list(map(Filter.of, responses))
        return [tube.through(each) for each in self._filters[output, port]]

    def _summed(self, output: int, inputs: _Inputs, start: list[Tube]) -> list[Tube]:
        each = [self._parts(output, port, tube) for port, tube in inputs.items() if tube.peak]
        return [reduce(add, column) for column in zip(start, *each, strict=True)]

    def _joined(self, output: int, parts: list[Tube]) -> Tube:
        """The tube over the whole box. The rest L·E obeys |L·E| ≤ |ΣδΔk/k₀| ∗ (|L| + |L·E|)."""
        floors = self._floors[output]
        corners = (part + Tube.around(0.0, x) for part, x in zip(parts, floors, strict=False))
        whole = reduce(Tube.hull, corners)
        if slopes := parts[len(floors) :]:
            first = reduce(add, (Tube.around(0.0, part.size) for part in slopes))
            factor = above(self._box.remainder)
            rest = Tube.around(0.0, factor * first.peak)
            # Each round is a bound by itself; so many leave a thousandth of the first one's excess.
            for _ in range(math.ceil(math.log(1e-3) / math.log(factor / (1 + factor) + 1e-9))):
                rest = (first + rest).through(self._k_change).cut(len(first))
            whole += rest
        return whole

    def _caused(self, y: Tube, u: Tube, known: Floats, states: float) -> _Inputs:
        """What the blocks add, given tubes for the signals."""
        loop, inputs = self._loop, defaultdict[Port, Tube](lambda: NOTHING)
        y, u, peaks = y.padded(len(u)), u.padded(len(y)), loop.peaks_of_w(known) | {STATES: states}
        signals = KnownSignals({OUTPUT: (y.low, y.high)}, peaks | {OUTPUT: 0.0, ACTUATOR: 0.0})
        for block in loop.on_reading:
            inputs[READING] += Tube(*np.atleast_1d(*signals.added_by(block))).trimmed_exactly()
        signals.apply((u.low, u.high), loop.load)
        for block in loop.on_actuator:
            inputs[ACTUATOR] += Tube(*np.atleast_1d(*signals.added_by(block))).trimmed_exactly()
        z = Tube(*signals.known[ACTUATOR])
        overall = KnownSignals({}, peaks | {OUTPUT: y.peak, ACTUATOR: z.peak})
        for ball in self._balls:
            for i in self._rows:
                inputs[PLANT.at(i)] += Tube(*overall.added_by(ball))
        if chord := self._chord:
            # With z at the plant's input, (1 − q)βz is βΔ(z's centre) + (1 − q)β(z less that).
            for j in (j for j, actuator in enumerate(chord.loads) if actuator == 0):
                z += Tube.around(known[:, 1 + j], 0.0 if j else loop.disturbance)
            moves = np.abs(np.diff(z.centre, prepend=0, append=z.centre[-1]))
            for through, sizes in (
                (None, moves),
                (DIFFERENCE, z.width / 2 + FEW_ROUNDOFFS * z.size),
            ):
                recent = recent_peak(held(sizes, len(sizes) + chord.window), chord.window)
                for i, error in enumerate(map(above, chord.errors)):
                    inputs[PLANT.at(i, through)] += Tube.around(0.0, error * recent)
        return inputs

    def _is_free(self, out: dict[int, Tube], known: Floats, start: int) -> bool:
        """Whether y stays in reach, and every block on `DEMAND` is idle from `start` on."""
        loop, y = self._loop, out[_Y]
        tubes = {DEMAND: out[_U] + NOTHING, CHANGE: out.get(_CHANGE, NOTHING)}
        tubes[LIMITS] = Tube(*np.atleast_1d(*loop.limits_of(known.T)))
        count = max(start + 1, *map(len, tubes.values()))
        ends = {port: (held(x.low, count), held(x.high, count)) for port, x in tubes.items()}
        excesses = (KnownSignals(ends, {}).added_by(block) for block in loop.on_demand)
        inside = loop.reach[0] <= y.low.min() <= y.high.max() <= loop.reach[1]
        return bool(inside) and not any(end[start:].any() for x in excesses for end in x)

    def tubes(self, known: Floats, cut: Tube = NOTHING) -> LoopTubes | None:
        """The signals for all time, given the known inputs; None if a clamp may act.

        `cut` is proved to hold u − v at every sample before its last, which is zero.
        """
        loop, start, blank = self._loop, len(cut) - 1, [NOTHING] * (2 * len(self._box.corners) - 1)
        ports = SETPOINT, *loop.peaks_of_w(known)
        inputs = dict(zip(ports, map(Tube.around, known.T), strict=False))
        for port, size in self._timed.items():
            inputs[port] = inputs.get(port, NOTHING) + Tube.around(0.0, size)
        inputs[CONTROLLER.at(0, loop.A)] = cut
        given = {_U: self._summed(_U, inputs, blank)}
        if not self._is_free({_Y: NOTHING, _U: given[_U][0]}, known, start):
            return None
        given |= {x: self._summed(x, inputs, blank) for x in self._outputs if x != _U}
        length = max(len(part) for parts in given.values() for part in parts) + 1
        guess, out = self._first_guess(known, self._states(inputs.items())), dict[int, Tube]()

        def widened(needed: _Inputs, attempt: int) -> _Inputs:
            for port, tube in needed.items():
                if not guess[port].contains(tube):
                    fraction = _INFLATION * _GROWTH ** (attempt - 1)
                    guess[port] = guess[port].hull(tube.cut(length).widened(fraction))
            return guess

        def implied(guess: _Inputs) -> _Inputs | None:
            short = {port: tube.cut(length) for port, tube in guess.items()}
            out.update({x: self._joined(x, self._summed(x, short, given[x])) for x in given})
            if not self._is_free(out, known, start):
                return None
            states = self._states([*inputs.items(), *short.items()])
            return self._caused(out[_Y], out[_U], known, states)

        def contains(guess: _Inputs, needed: _Inputs) -> bool:
            return all(guess[port].contains(tube) for port, tube in needed.items())

        if not (found := confirm(guess.copy(), widened, implied, contains, _GUESSES)):
            return None
        sensors = tuple(out[i] for i in self._sensors)
        return LoopTubes(out[_Y], out[_U], not found[1][READING].size[-1], sensors)

    def _first_guess(self, known: Floats, states: float) -> _Inputs:
        """What the blocks add at rest, and all that the error of sampling can."""
        loop, guess = self._loop, self._caused(NOTHING, NOTHING, known, 0.0)
        sizes = {OUTPUT: np.ptp(loop.reach), ACTUATOR: np.ptp(loop.limits), STATES: 2 * states}
        crude = KnownSignals({}, {x: 2 * y for x, y in (sizes | loop.peaks_of_w(known)).items()})
        for ball in (replace(x, num=fmpq(), den=fmpq()) for x in self._balls):
            for i in self._rows:
                guess[PLANT.at(i)] += Tube(*crude.added_by(ball))
        return guess
