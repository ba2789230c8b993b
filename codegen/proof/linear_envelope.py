"""The envelope of a scenario in which no clamp acts, from the responses of the linear loop.

The sensor's clipping and the changes of the plant are further inputs. Guess a tube for each. It
depends only on signals that it does not affect in the same sample. So if the tubes of y and u that
follow confirm the guess, and keep u inside its limits, they hold at every sample.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import numpy as np
from flint import fmpq

from ...designer.polynomials.poly import DIFFERENCE, ONE, ZERO, Floats, Poly
from ...designer.polynomials.rationals import binary
from .clamped_loop import ClampedLoop, Signals, above, chord_window, plant_of
from .plant_boxes import PlantBox
from .slow_signals import disturbance_gains
from .tubes import NOTHING, ROUNDOFF, Kernel, Tube, held, recent_peak

_GUESSES = 12
_Input = str | Poly  # a name, or the polynomial with which it enters the controller's equation
_Inputs = dict[_Input, Tube]


class LinearEnvelope:
    """For the plants of one box."""

    def __init__(self, loop: ClampedLoop, box: PlantBox) -> None:
        self._loop, self._box = loop, box
        self._outputs = ("y", "u", "change")[: 2 + (loop.rate < math.inf)]
        self._kernels: dict[tuple[str, _Input], list[Kernel]] = {}

    def _numerators(self, output: str, name: _Input) -> list[Poly]:
        loop, found = self._loop, []
        for corner in self._box.corners:
            a, b, c = (M[0, 0] for M in (corner.plant.A, corner.plant.B, corner.plant.C))
            # What the input adds to the controller's equation, and to the plant's.
            entries = {"r": (loop.S, ZERO), "w": (ZERO, c), "load": (ZERO, b)}
            entries |= {"plant": (ZERO, ONE), "chord": (ZERO, DIFFERENCE)}
            e, f = entries[name] if isinstance(name, str) else (name, ZERO)
            y, u = b * e + corner.controller.R[0, 0] * f, a * e - loop.T * f
            found.append({"y": y, "u": u, "change": u * DIFFERENCE}[output])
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

    def _caused(self, y: Tube, u: Tube, load: Tube) -> _Inputs:
        """The inputs that depend on the signals, given tubes for those."""
        loop, box = self._loop, self._box
        least, most = loop.misreading(y.low, y.high)
        change = loop.plant_change(box, y.peak, u.peak, load.peak + loop.disturbance)
        inputs: _Inputs = {loop.T: Tube(-most, -least), "plant": Tube.around(0.0, change)}
        if chord := above(box.chord_error):
            # With z at the plant's input, (1 − q)βz is βΔ(z's centre) + (1 − q)β(z less that).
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
        return inputs

    def _is_free(self, out: dict[str, Tube]) -> bool:
        """Whether no clamp acts on these outputs, and y stays in reach."""
        loop, y, u = self._loop, out["y"], out["u"] + NOTHING  # A limit is the nearest double.
        return bool(
            loop.reach[0] <= y.low.min() <= y.high.max() <= loop.reach[1]
            and loop.limits[0] < u.low.min() <= u.high.max() < loop.limits[1]
            and out.get("change", NOTHING).peak < loop.rate
        )

    def signals(self, known: Floats) -> Signals | None:
        """y and u for all time, given r and the load; None if a clamp may act."""
        r, load, blank = *map(Tube.around, known.T), [NOTHING] * (2 * len(self._box.corners) - 1)
        given = {"u": self._summed("u", {"r": r, "w": load}, blank)}
        if not self._is_free({"y": NOTHING, "u": given["u"][0]}):
            return None
        given |= {x: self._summed(x, {"r": r, "w": load}, blank) for x in self._outputs if x != "u"}
        length = max(len(part) for parts in given.values() for part in parts) + 1
        guess = self._caused(NOTHING, NOTHING, load)
        guess["plant"] += Tube.around(0.0, self._least_change(load))
        for attempt in range(_GUESSES):
            cut = {name: tube.cut(length) for name, tube in guess.items()}
            out = {x: self._joined(x, self._summed(x, cut, given[x])) for x in self._outputs}
            if not self._is_free(out):
                return None
            needed = self._caused(out["y"], out["u"], load)
            if all(guess[name].contains(tube) for name, tube in needed.items()):
                return Signals(out["y"], out["u"], not needed[self._loop.T].size[-1])
            for name, tube in needed.items():
                if not guess[name].contains(tube):
                    guess[name] = guess[name].hull(_widened(tube.cut(length), 0.02 * 1.5**attempt))
        return None

    def _least_change(self, load: Tube) -> float:
        """What the error of sampling can add to the plant's equation."""
        loop = replace(self._loop, num_l1=0.0, den_l1=0.0)
        y, u = (2 * (high - low) for low, high in (loop.reach, loop.limits))
        return float(loop.plant_change(self._box, y, u, 2 * (load.peak + loop.disturbance)))


def _widened(tube: Tube, fraction: float) -> Tube:
    """Wider by a fraction of its width, and by a little of its final width throughout."""
    return tube + Tube.around(0.0, fraction * (tube.width + tube.width[-1]) / 2)
