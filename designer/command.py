"""A reference signal with a rational transform, and the error that a loop leaves after it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from flint import acb_poly, ctx

from .analysis import Loop
from .controller import Structure
from .errors import InfeasibleError, InputError
from .factors import BITS, inverse_modulo, irreducible, lcm, sections
from .poly import DIFFERENCE, ONE, ZERO, Floats, Poly, PolyLike, Q
from .series import Response, invert


@dataclass(frozen=True, init=False)
class Command:
    """r is the series of num/den, both ascending in q.

    >>> Command.ramp().samples(4).tolist()
    [0.0, 1.0, 2.0, 3.0]
    """

    num: Poly
    den: Poly

    def __init__(self, num: PolyLike, den: PolyLike = ONE) -> None:
        top, bottom = Poly(num), Poly(den)
        if not top or not bottom:
            raise InputError("neither its numerator nor its denominator may be zero", "command")
        common = top.gcd(bottom)
        top, bottom = top // common, bottom // common
        if bottom[0] == 0:
            raise InputError("starts before time zero; in z, it must be proper", "command")
        object.__setattr__(self, "num", top / bottom[0])
        object.__setattr__(self, "den", bottom / bottom[0])

    @classmethod
    def ramp(cls, slope: float = 1.0) -> Command:
        """From zero, rising by `slope` per sample."""
        return cls(Q * slope, DIFFERENCE**2)

    @classmethod
    def sine(cls, frequency: float) -> Command:
        """From zero, with amplitude one; `frequency` is in cycles per sample."""
        if not 0 < frequency < 0.5:
            raise InputError("the frequency must lie between 0 and half the sample rate", "command")
        poles = Structure(2, 0, integrators=0, sinusoids=(frequency,)).model
        return cls(Q * math.sin(2 * math.pi * frequency), poles)

    def samples(self, count: int) -> Floats:
        """Infinite from where they overflow."""
        bits = 2 * BITS  # Fixed point: in doubles, repeated poles on the circle would drift.
        taps = [(i, int(x * 2**bits)) for i, x in enumerate(self.den.coefficients) if i and x]
        unit, terms = self.num.linf(), list[int]()
        for t in range(count):
            total = int(self.num[t] / unit * 4**bits) if t <= self.num.degree else 0
            total -= sum(weight * terms[t - i] for i, weight in taps if i <= t)
            if total.bit_length() > 2 * bits + 400:
                break
            terms.append(total >> bits)
        values = np.full(count, math.inf)
        values[: len(terms)] = [x / 2**bits for x in terms]
        return np.asarray(values * float(unit))


STEP = Command(ONE, DIFFERENCE)


@dataclass(frozen=True)
class _Following(Structure):
    poles: Poly = ONE

    @cached_property
    def model(self) -> Poly:
        return lcm(self._plain.model, self.poles)

    @property
    def followed(self) -> Poly:
        return lcm(self._plain.followed, self.poles)

    @property
    def _plain(self) -> Structure:
        return replace(
            Structure(200, 0), **{k: x for k, x in _keys(self).items() if k != "r_order"}
        )


def _keys(structure: Structure) -> dict[str, Any]:
    return {field.name: getattr(structure, field.name) for field in fields(Structure)}


def following(structure: Structure, command: Command) -> Structure:
    """The structure with the poles of a command other than the step in its internal model."""
    return structure if command == STEP else _Following(**_keys(structure), poles=command.den)


def refuse_blocked_command(b: Poly, command: Command) -> None:
    """y cannot hold a mode at which the plant has a zero."""
    modes = [part.z for part in sections(command.den) if part.side >= 0]
    for zero in sections(b):
        if any(abs(zero.z - mode) <= 1e-9 * abs(mode) for mode in modes):
            z = zero.z if zero.z.imag else zero.z.real
            raise InfeasibleError(
                f"the plant has a zero at z = {z:.6g}, where the command has a pole, so y cannot "
                "follow it and the error never dies out; choose another command"
            )


@dataclass(frozen=True)
class CommandError:
    """r − y: a transient, and Σ residue·z^t over the modes on the unit circle that remain."""

    transient: Response
    modes: tuple[tuple[complex, complex], ...]  # residue and z

    @property
    def lasting(self) -> float:
        """A bound on the upper limit of |r − y| as time grows."""
        return sum(abs(residue) for residue, _ in self.modes) * (1 + 1e-12)

    @property
    def peak(self) -> float:
        """A bound on every |r − y|."""
        count = len(self.transient.values)
        size = max(float(np.abs(self.samples(count)).max(initial=0.0)), self.lasting)
        roundoff = 1e-15 * (size + self.lasting * (count + len(self.modes)))
        return size + float(self.transient.error) + roundoff

    def samples(self, count: int) -> Floats:
        values, t = self.transient.samples(count), np.arange(count)
        for residue, z in self.modes:
            values += (residue * np.exp(1j * np.angle(z) * t)).real
        return values


def command_error(loop: Loop, command: Command) -> CommandError | None:
    """The error of a stable loop; None if it grows without bound."""
    n = command.num * (loop.k - loop.plant.b * loop.controller.S)
    common = command.den.gcd(n)
    n, rest = n // common, command.den // common
    fading, lasting = loop.k * rest[0], ONE
    for factor in irreducible(rest):
        parts = sections(factor)
        # Only a factor that equals its mirror image has roots exactly on the circle.
        circle = factor.mirrored(factor.degree) in (factor, -factor)
        if circle and all(abs(abs(part.z) - 1) < 1e-15 for part in parts) and lasting % factor:
            lasting *= factor
        elif not circle and all(abs(part.z) < 1 for part in parts):
            fading *= factor
        else:
            return None
    steady = (n * inverse_modulo(fading, lasting)) % lasting if lasting.degree else ZERO
    transient = invert(fading).impulse((n - steady * fading) // lasting)
    with ctx.workprec(BITS):
        top, slope = (acb_poly(p) for p in (steady.exact, lasting.exact.derivative()))
        roots: list[Any] = lasting.exact.numer().complex_roots()
        modes = tuple((complex(-top(x) / (x * slope(x))), complex(1 / x)) for x, _ in roots)
    return CommandError(transient, modes)
