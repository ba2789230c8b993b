"""The envelope of a scenario in which no clamp acts, from the responses of the linear loop.

The sensor's clipping and the changes of the plant are further inputs. Guess a tube for each. It
depends only on signals that it does not affect in the same sample. So if the tubes of y and u that
follow confirm the guess, and keep u inside its limits, they hold at every sample.

A clamp may act in the first samples, if a tube for its cut u − v is known there. Since
R u = S r − T y + A(u − v), that is one more input.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from flint import fmpq

from .....designer.models.closed_loop import MatrixLoop
from .....designer.polynomials.matrix import PolyMatrix
from .....designer.polynomials.poly import DIFFERENCE, ONE, Floats, Poly
from .....designer.polynomials.rationals import binary
from ..plant_boxes import PlantBox
from ..sets.tubes import NOTHING, ROUNDOFF, Kernel, Tube, held, recent_peak
from ..slow_signals import disturbance_gains
from .clamped_loop import ClampedLoop, Signals, above, chord_window

_GUESSES = 12
# "r" or "load"; "w", "plant" or "chord" with the number of a disturbance or of a row of the plant;
# or the polynomial with which it enters the controller's equation.
_Input = str | tuple[str, int] | Poly
_Inputs = dict[_Input, Tube]
_Y, _U, _CHANGE = 0, 1, -1  # Outputs have the numbers of their rows, but for the change of u.


class LinearEnvelope:
    """For the plants of one box.

    With `timed`, the effects of the noise and of a w without a rate build up from the start, which
    is tighter at an early peak, and slower. Otherwise they count in full at every sample.
    """

    def __init__(self, loop: ClampedLoop, box: PlantBox, timed: bool = False) -> None:
        self._loop, self._box = loop, box
        self._timed: dict[_Input, float] = {loop.T: loop.noise} if timed else {}
        self._timed |= {("w", 0): loop.disturbance} if timed and math.isinf(loop.drift) else {}
        self._sensors = range(2, 2 + len(loop.sensors))
        self._outputs = [_Y, _U, *self._sensors, *[_CHANGE] * (loop.rate < math.inf)]
        self._rows = range(box.corners[0].plant.A.shape[0])
        self._kernels: dict[tuple[int, _Input], list[Kernel]] = {}
        self._columns: dict[_Input, list[list[Poly]]] = {}

    def _column(self, corner: MatrixLoop, name: _Input) -> PolyMatrix:
        """The numerators from an input to each signal, and then to any states."""
        if name == "r" or isinstance(name, Poly):
            return corner.numerators(False, True) * (
                name if isinstance(name, Poly) else self._loop.S
            )
        if isinstance(name, str):
            return corner.numerators(True, True) @ corner.plant.B
        kind, column = name[0], slice(name[1], name[1] + 1)
        if kind == "w":
            return corner.disturbed(True).part(columns=column)
        return corner.numerators(True, True).part(columns=column) * (
            DIFFERENCE if kind == "chord" else ONE
        )

    def _numerators(self, output: int, name: _Input) -> list[Poly]:
        """At each corner."""
        if name not in self._columns:
            columns = ([n for (n,) in self._column(x, name).rows] for x in self._box.corners)
            self._columns[name] = [[*column, column[_U] * DIFFERENCE] for column in columns]
        return [column[output] for column in self._columns[name]]

    def _crude(self, output: int, name: _Input) -> float:
        return above(self._box.size * max(n.l1() for n in self._numerators(output, name)))

    @cached_property
    def _bounded(self) -> list[tuple[_Input, float, fmpq | None]]:
        """The inputs that are only bounded, with their sizes and any limit on their change."""
        loop = self._loop
        drift = None if math.isinf(loop.drift) else binary(loop.drift)
        sources: list[tuple[_Input, float, fmpq | None]] = [
            (loop.T, loop.noise, None),
            ("load", loop.load, None),
        ]
        sources.append((("w", 0), loop.disturbance, drift))
        sources = [source for source in sources if source[0] not in self._timed]
        sources += [(p, x, None) for p, x in loop.roundings]
        return [source for source in sources if source[1]]

    def _states(self, inputs: Iterable[tuple[_Input, Tube]]) -> float:
        """With further sensors the plant is in state space: a bound on the sum of its states."""
        peaks = [(name, tube.peak) for name, tube in inputs] + [x[:2] for x in self._bounded]
        first = 2 + len(self._loop.sensors) + len(self._loop.feeds)
        rows = self._rows if self._sensors else ()
        return 2 * sum(self._crude(first + i, name) * x for i in rows for name, x in peaks if x)

    @cached_property
    def _floors(self) -> dict[int, Floats]:
        """What the bounded inputs add to each output, at each corner."""
        floors = {}
        for output in self._outputs:
            total = np.full(len(self._box.corners), fmpq())
            for name, size, change in self._bounded:
                numerators = self._numerators(output, name)
                gains = disturbance_gains(self._box, numerators, binary(size), change)
                total += np.array(gains) * binary(size)
            floors[output] = np.array([above(x) for x in total])
        return floors

    @cached_property
    def _k_change(self) -> Kernel:
        """A bound on each sample of |Σ δ_S Δk_S/k₀|."""
        kernels = list(map(Kernel.of, self._box.k_changes))
        total = np.zeros(max(len(values) for values, _ in kernels))
        for values, _ in kernels:
            total[: len(values)] += np.abs(values)
        return Kernel(total, 2 * sum(error for _, error in kernels))

    def _parts(self, output: int, name: _Input, tube: Tube) -> list[Tube]:
        """The response of n₀/k₀ + L at each corner, and then that of each term of L."""
        box, count = self._box, len(self._box.corners)
        crude = self._crude(output, name) * tube.peak
        if crude < 1e-20 * self._loop.reach[1]:  # Such as the error of sampling.
            return [Tube.around(0.0, 2 * crude)] * count + [NOTHING] * (count - 1)
        if (output, name) not in self._kernels:
            centre, slopes = box.responses(self._numerators(output, name))
            self._kernels[output, name] = [
                *map(Kernel.of, [*box.at_corners(centre, slopes), *slopes])
            ]
        return [tube.through(kernel) for kernel in self._kernels[output, name]]

    def _summed(self, output: int, inputs: _Inputs, start: list[Tube]) -> list[Tube]:
        each = [self._parts(output, name, tube) for name, tube in inputs.items() if tube.peak]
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
            for _ in range(math.ceil(math.log(1e-3) / math.log(factor / (1 + factor) + 1e-9))):
                rest = (first + rest).through(self._k_change).cut(len(first))
            whole += rest
        return whole

    def _caused(self, y: Tube, u: Tube, loads: list[Tube], states: float) -> _Inputs:
        """The inputs that depend on the signals, given tubes for those."""
        loop, box = self._loop, self._box
        least, most = loop.misreading(y.low, y.high)
        w = sum(load.peak for load in loads) + loop.disturbance
        change = Tube.around(0.0, loop.plant_change(box, y.peak + states, u.peak, w))
        inputs: _Inputs = {loop.T: Tube(-most, -least)}
        inputs |= {("plant", i): change for i in self._rows}
        if box.chord_error:
            # With z at the plant's input, (1 − q)βz is βΔ(z's centre) + (1 − q)β(z less that).
            every = loads[0] + Tube.around(0.0, loop.disturbance), *loads[1:]
            added = (x for x, j in zip(every, box.corners[0].plant.adds_to, strict=True) if j == 0)
            z, window = reduce(add, added, u + Tube.around(0.0, loop.load)), chord_window(box)
            moves = np.abs(np.diff(z.centre, prepend=0, append=z.centre[-1]))
            for kind, sizes in (("plant", moves), ("chord", z.width / 2 + ROUNDOFF * z.size)):
                recent = recent_peak(held(sizes, len(sizes) + window), window)
                for i, chord in enumerate(map(above, box.chord_errors)):
                    inputs[kind, i] = inputs.get((kind, i), NOTHING) + Tube.around(
                        0.0, chord * recent
                    )
        return inputs

    def _is_free(self, out: dict[int, Tube], known: Floats, start: int) -> bool:
        """Whether no clamp acts on these outputs from `start` on, and y stays in reach."""
        loop, y, u = self._loop, out[_Y], out[_U] + NOTHING  # A limit is the nearest double.
        low, high = map(np.atleast_1d, loop.limits_of(known.T))
        u = u.padded(max(len(low), start + 1))
        limits = Tube(low, high).padded(len(u))
        return bool(
            loop.reach[0] <= y.low.min() <= y.high.max() <= loop.reach[1]
            and ((limits.low < u.low) & (u.high < limits.high))[start:].all()
            and out.get(_CHANGE, NOTHING).peak < loop.rate
        )

    def signals(self, known: Floats, cut: Tube = NOTHING) -> Signals | None:
        """The signals for all time, given the known inputs; None if a clamp may act.

        `cut` is proved to hold u − v at every sample before its last, which is zero.
        """
        start = len(cut) - 1
        r, *loads = map(Tube.around, known.T[: 2 + len(self._loop.feeds)])
        blank = [NOTHING] * (2 * len(self._box.corners) - 1)
        inputs: _Inputs = {"r": r}
        inputs |= {("w", j): load for j, load in enumerate(loads)}
        for name, size in self._timed.items():
            inputs[name] = inputs.get(name, NOTHING) + Tube.around(0.0, size)
        if cut.peak:
            inputs[self._loop.A] = inputs.get(self._loop.A, NOTHING) + cut
        given = {_U: self._summed(_U, inputs, blank)}
        if not self._is_free({_Y: NOTHING, _U: given[_U][0]}, known, start):
            return None
        given |= {x: self._summed(x, inputs, blank) for x in self._outputs if x != _U}
        length = max(len(part) for parts in given.values() for part in parts) + 1
        guess = self._caused(NOTHING, NOTHING, loads, 0.0)
        for i in self._rows:
            guess["plant", i] += Tube.around(
                0.0, self._least_change(loads, 4 * self._states(inputs.items()))
            )
        for attempt in range(_GUESSES):
            short = {name: tube.cut(length) for name, tube in guess.items()}
            out = {x: self._joined(x, self._summed(x, short, given[x])) for x in self._outputs}
            if not self._is_free(out, known, start):
                return None
            needed = self._caused(
                out[_Y], out[_U], loads, self._states([*inputs.items(), *short.items()])
            )
            if all(guess[name].contains(tube) for name, tube in needed.items()):
                sensors = tuple(out[i] for i in self._sensors)
                return Signals(out[_Y], out[_U], not needed[self._loop.T].size[-1], sensors)
            for name, tube in needed.items():
                if not guess[name].contains(tube):
                    guess[name] = guess[name].hull(_widened(tube.cut(length), 0.02 * 1.5**attempt))
        return None

    def _least_change(self, loads: list[Tube], states: float) -> float:
        """What the error of sampling can add to the plant's equation."""
        loop = replace(self._loop, num_l1=0.0, den_l1=0.0)
        y, u = (2 * (high - low) for low, high in (loop.reach, loop.limits))
        w = 2 * (sum(load.peak for load in loads) + loop.disturbance)
        return float(loop.plant_change(self._box, y + states, u, w))


def _widened(tube: Tube, fraction: float) -> Tube:
    """Wider by a fraction of its width, and by a little of its final width throughout."""
    return tube + Tube.around(0.0, fraction * (tube.width + tube.width[-1]) / 2)
