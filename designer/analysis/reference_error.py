"""The error that a loop leaves after a reference signal other than a step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb_poly, ctx

from ..models.reference_signal import Command
from ..polynomials.poly import ONE, ZERO, Floats
from ..polynomials.response import Response
from ..polynomials.response_bounds import invert
from ..polynomials.root_split import BITS, inverse_modulo, irreducible, sections
from .loop import Loop


@dataclass(frozen=True)
class ErrorSignal:
    """r − y: a transient, and Σ residue·z^t over the modes on the unit circle that remain."""

    transient: Response
    modes: tuple[tuple[complex, complex], ...]  # residue and z

    @property
    def steady_state(self) -> float:
        """A bound on |r − y| once the transient has died out."""
        return sum(abs(residue) for residue, _ in self.modes) * (1 + 1e-12)

    @property
    def peak(self) -> float:
        """A bound on every |r − y|."""
        count = len(self.transient.values)
        size = max(float(np.abs(self.samples(count)).max(initial=0.0)), self.steady_state)
        roundoff = 1e-15 * (size + self.steady_state * (count + len(self.modes)))
        return size + float(self.transient.gap) + roundoff

    def samples(self, count: int) -> Floats:
        values, t = self.transient.samples(count), np.arange(count)
        for residue, z in self.modes:
            values += (residue * np.exp(1j * np.angle(z) * t)).real
        return values


def command_error(loop: Loop, command: Command) -> ErrorSignal | None:
    """The error of a stable loop; None if it grows without bound."""
    n = command.num * (loop.k - loop.plant.b * loop.controller.S)
    common = command.den.gcd(n)
    n, rest = n // common, command.den // common
    transient_den, steady_den = loop.k * rest[0], ONE
    for factor in irreducible(rest):
        parts = sections(factor)
        # Only a factor that equals its mirror image has roots exactly on the circle.
        circle = factor.mirrored(factor.degree) in (factor, -factor)
        if circle and all(abs(abs(part.z) - 1) < 1e-15 for part in parts) and steady_den % factor:
            steady_den *= factor
        elif not circle and all(abs(part.z) < 1 for part in parts):
            transient_den *= factor
        else:
            return None
    steady = (
        (n * inverse_modulo(transient_den, steady_den)) % steady_den if steady_den.degree else ZERO
    )
    transient = invert(transient_den).impulse((n - steady * transient_den) // steady_den)
    with ctx.workprec(BITS):
        top, slope = (acb_poly(p) for p in (steady.exact, steady_den.exact.derivative()))
        roots: list[Any] = steady_den.exact.numer().complex_roots()
        modes = tuple((complex(-top(x) / (x * slope(x))), complex(1 / x)) for x, _ in roots)
    return ErrorSignal(transient, modes)
