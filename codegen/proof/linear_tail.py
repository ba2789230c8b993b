"""Bounds for all time, from bounds on the first samples and the responses of a linear loop.

Write the clamp as u = λ v + n with a fixed slope λ. Then the loop is linear, with the
characteristic polynomial a(A − λW) + λbT, and n is one more input. Guess tubes for n, for the
sensor's clipping and for the changes of the plant. Each depends only on signals that it does not
affect in the same sample. So if the tubes of y and v that they give confirm the guess, it holds at
every sample.

With λ = 1, n is zero once u has left its limits, and its early values fade from the responses. A
smaller λ serves a loop that stays at or near a limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ...designer.models.controller import MatrixController
from ...designer.polynomials.matrix import PolyMatrix
from ...designer.polynomials.poly import DIFFERENCE, ONE, ZERO, Floats, Poly
from ...designer.polynomials.rationals import binary
from .clamped_loop import ClampedLoop, History, above, chord_window, clamp_excess, plant_of
from .plant_boxes import PlantBox
from .slow_signals import disturbance_gains
from .tubes import NOTHING, ROUNDOFF, Kernel, Tube, held, recent_peak

_GUESSES, _REFINEMENTS = 12, 3
_Input = str | Poly  # a name, or the polynomial with which it enters the controller's equation
_Inputs = dict[_Input, Tube]


class Signals(NamedTuple):
    y: Tube
    u: Tube
    linear: bool  # whether in the end no clamp acts and the sensor does not clip


def sloped(loop: ClampedLoop, box: PlantBox, slope: fmpq) -> Iterator[PlantBox]:
    """The box for the loop in v with this λ, in parts. Raises `UnstableError` as they do."""
    R, T = (PolyMatrix([[p]]) for p in (loop.A - loop.W * slope, loop.T * slope))
    return replace(box, controller=MatrixController(R, T, T)).refined()


class LinearTail:
    """The linear loop with one λ, for the plants of a box whose controller has that λ."""

    def __init__(self, loop: ClampedLoop, box: PlantBox, slope: fmpq) -> None:
        self._loop, self._box, self._slope = loop, box, slope
        self._outputs = ("y", "v", "change")[: 2 + (loop.rate < math.inf)]
        self._kernels: dict[tuple[str, _Input], list[Kernel]] = {}

    def _numerators(self, output: str, name: _Input) -> list[Poly]:
        loop, found = self._loop, []
        for corner in self._box.corners:
            a, b, c = (M[0, 0] for M in (corner.plant.A, corner.plant.B, corner.plant.C))
            # What the input adds to the controller's equation, and to the plant's.
            entries = {"r": (loop.S, ZERO), "w": (ZERO, c), "load": (ZERO, b), "n": (loop.W, b)}
            entries |= {"plant": (ZERO, ONE), "chord": (ZERO, DIFFERENCE)}
            e, f = entries[name] if isinstance(name, str) else (name, ZERO)
            v = a * e - loop.T * f
            y = b * e * self._slope + corner.controller.R[0, 0] * f
            found.append({"y": y, "v": v, "change": v * DIFFERENCE}[output])
        return found

    @cached_property
    def _floors(self) -> dict[str, Floats]:
        """What the bounded inputs add to each output, at each corner."""
        loop, floors = self._loop, {}
        drift = None if math.isinf(loop.drift) else binary(loop.drift)
        sources: list[tuple[_Input, float, fmpq | None]] = [
            (loop.T, loop.noise, None),
            ("load", loop.load, None),
        ]
        sources += [("w", loop.disturbance, drift), *((p, x, None) for p, x in loop.roundings)]
        for output in self._outputs:
            total = np.full(len(self._box.corners), fmpq())
            for name, size, change in (source for source in sources if source[1]):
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

    def _parts(self, output: str, name: _Input, tube: Tube) -> list[Tube]:
        """The response of n₀/k₀ + L at each corner, and then that of each term of L."""
        box, count = self._box, len(self._box.corners)
        if (output, name) not in self._kernels:
            numerators = self._numerators(output, name)
            crude = above(box.size * max(n.l1() for n in numerators)) * tube.peak
            if crude < 1e-20 * self._loop.reach[1]:  # Such as the error of sampling.
                return [Tube.around(0.0, 2 * crude)] * count + [NOTHING] * (count - 1)
            centre, slopes = box.responses(numerators)
            self._kernels[output, name] = [
                *map(Kernel.of, [*box.at_corners(centre, slopes), *slopes])
            ]
        return [tube.through(kernel) for kernel in self._kernels[output, name]]

    def _summed(self, output: str, inputs: _Inputs, start: list[Tube]) -> list[Tube]:
        each = [self._parts(output, name, tube) for name, tube in inputs.items() if tube.peak]
        return [reduce(add, column) for column in zip(start, *each, strict=True)]

    def _joined(self, output: str, parts: list[Tube]) -> Tube:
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

    def _caused(self, known: History, out: dict[str, Tube], load: Tube) -> tuple[_Inputs, Signals]:
        """The inputs that depend on the signals, given tubes for those."""
        loop, box, slope, count = self._loop, self._box, float(self._slope), len(known.y)
        y, v = out["y"].after(known.y), out["v"].after(known.v)
        u = Tube(*(np.clip(x, *loop.limits) for x in (v.low, v.high)))
        slewed = np.append(known.slewed, np.zeros(len(v) - count)) > 0
        if "change" in out:
            # Once u has caught up with the clamped v, it stays with it while v changes slowly.
            # Otherwise it lies between its last value and the clamped v.
            fast = out["change"].padded(len(v)).cut(len(v)).size[count:] >= loop.rate
            slewed[count:] = np.logical_or.accumulate(fast) | known.slewed[-1:].any()
            u, first = u.after(known.u), count + int(np.count_nonzero(~slewed[count:]))
            for ends, widen in ((u.low, np.minimum), (u.high, np.maximum)):
                ends[first:] = widen(
                    widen.accumulate(ends[first:]), ends[first - 1] if first else 0
                )
        u = u + NOTHING  # The limits are only the nearest doubles.
        n = Tube(*clamp_excess(v.low, v.high, loop.limits, slope))
        either = u + Tube(-slope * v.high, -slope * v.low)
        n = Tube(np.where(slewed, either.low, n.low), np.where(slewed, either.high, n.high))
        least, most = loop.misreading(y.low, y.high)
        w = load.peak + loop.disturbance
        inputs: _Inputs = {"n": n, loop.T: Tube(-most, -least)}
        inputs["plant"] = Tube.around(0.0, loop.plant_change(box, y.peak, u.peak, w))
        if chord := above(box.chord_error):  # As in `AffineRun`, with z at the plant's input.
            z = u + Tube.around(0.0, loop.load)
            z += (
                load + Tube.around(0.0, loop.disturbance)
                if plant_of(box).input_disturbance
                else NOTHING
            )
            window = chord_window(box)
            moves = np.abs(np.diff(z.centre, prepend=0, append=z.centre[-1]))
            for name, sizes in (("plant", moves), ("chord", z.width / 2 + ROUNDOFF * z.size)):
                recent = Tube.around(
                    0.0, chord * recent_peak(held(sizes, len(sizes) + window), window)
                )
                inputs[name] = inputs.get(name, NOTHING) + recent
        linear = slope == 1 and not (n.size[-1] or least[-1] or most[-1])
        return inputs, Signals(out["y"].narrowed(known.y), u, linear)

    def bounds(self, r: Tube, load: Tube, known: History, patient: bool) -> Signals | None:
        """y and u for all time; None if no guess is confirmed.

        Unless `patient`, only a loop that no longer reaches a clamp is tried.
        """
        count, blank = len(known.y), [NOTHING] * (2 * len(self._box.corners) - 1)
        given = {x: self._summed(x, {"r": r, "w": load}, blank) for x in self._outputs}
        length = count + max(len(part) for parts in given.values() for part in parts) + 1
        # To begin with, suppose that each signal stays in its last range.
        last = {"y": known.y, "v": known.v} if count else {"y": NOTHING, "v": NOTHING}
        first = self._caused(known, last | dict.fromkeys(self._outputs[2:], NOTHING), load)[0]
        guess = {name: _widened(tube, 0.0) for name, tube in first.items()}
        guess["plant"] += Tube.around(0.0, self._least_change(load))

        def responses(inputs: _Inputs) -> dict[str, Tube]:
            cut = {name: tube.cut(length) for name, tube in inputs.items()}
            return {x: self._joined(x, self._summed(x, cut, given[x])) for x in self._outputs}

        for attempt in range(_GUESSES):
            needed, signals = self._caused(known, responses(guess), load)
            low, high = self._loop.reach
            if not low <= signals.y.low.min() <= signals.y.high.max() <= high:
                return None
            if all(guess[name].contains(tube) for name, tube in needed.items()):
                for _ in range(_REFINEMENTS * patient):  # What follows from true bounds is true.
                    needed, signals = self._caused(known, responses(needed), load)
                return signals
            if not patient and needed["n"].size[count:].any():
                return None
            for name, tube in needed.items():
                if not guess[name].contains(tube):
                    wider = _widened(tube.cut(length), 0.02 * 1.5**attempt)
                    guess[name] = guess[name].hull(
                        wider.after(first[name].head(count * (name == "n")))
                    )
        return None

    def _least_change(self, load: Tube) -> float:
        """What the error of sampling can add to the plant's equation."""
        loop = replace(self._loop, num_l1=0.0, den_l1=0.0)
        y, u = (2 * (high - low) for low, high in (loop.reach, loop.limits))
        return float(loop.plant_change(self._box, y, u, 2 * (load.peak + loop.disturbance)))


def _widened(tube: Tube, fraction: float) -> Tube:
    """Wider by a fraction of its width, and by a little of its final width throughout."""
    return tube + Tube.around(0.0, fraction * (tube.width + tube.width[-1]) / 2)
