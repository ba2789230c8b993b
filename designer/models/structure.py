"""The shape that a controller must have, and what a design method returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from ..errors import InfeasibleError, InputError
from ..plants.plant import Plant
from ..polynomials.poly import DIFFERENCE, ONE, ZERO, Poly, sinusoid
from ..polynomials.root_split import lcm, sections
from .controller import MAX_ORDER, Controller
from .reference_signal import STEP, Command


@dataclass(frozen=True)
class Structure:
    """The orders and the internal model that a designed controller must have.

    Args:
        r_order: the degree of R, including the internal model.
        t_order: the degree of T.
        s_order: the degree of S; by default that of T.
        dof: 1 for S = T, or 2 for a separate setpoint path.
        integrators: the number of factors 1 − q in R.
        sinusoids: frequencies to reject, in cycles per sample.
        follow: track every reference that the internal model describes with no steady-state error.
            If false, only steps.
    """

    r_order: int
    t_order: int
    s_order: int | None = None
    dof: int = 2
    integrators: int = 1
    sinusoids: tuple[float, ...] = ()
    follow: bool = True

    def __post_init__(self) -> None:
        if not all(0 < frequency < 0.5 for frequency in self.sinusoids):
            raise InputError("each must lie between 0 and half the sample rate", "sinusoids_hz")
        if self.dof not in (1, 2):
            raise InputError("must be 1 or 2", "dof")
        if min(self.t_order, self.s_degree, self.integrators) < 0:
            raise InputError("must not be negative", "order")
        if max(self.r_order, self.t_order, self.s_degree) > MAX_ORDER:
            raise InputError(f"is above the limit of {MAX_ORDER}", "order")
        if self.r_order < self.model.degree:
            raise InputError(
                f"counts the integrators and sinusoids, so it must be at least {self.model.degree}",
                "order",
            )

    @property
    def s_degree(self) -> int:
        return self.t_order if self.s_order is None or self.dof == 1 else self.s_order

    @cached_property
    def model(self) -> Poly:
        """The internal model: the factor of R that holds the integrators and sinusoids."""
        product = DIFFERENCE**self.integrators
        for frequency in self.sinusoids:
            product *= sinusoid(frequency)
        return product

    @property
    def followed(self) -> Poly:
        """The factor that S − T must have for references to leave no steady-state error."""
        return self.model if self.follow else DIFFERENCE ** min(self.integrators, 1)

    def plain_prefilter(self, plant: Plant, R: Poly, T: Poly, *further: Poly) -> Poly:
        """The S of least degree that leaves no steady-state error; T with one degree of freedom."""
        if self.dof == 1:
            return T
        if self.followed.degree > self.s_degree + 1:
            raise InputError(f"must be at least {self.followed.degree - 1}", "s_order")
        if self.integrators or self.sinusoids:
            return T % self.followed
        static = plant.b(1)
        others = (x.b(1) * p(1) for x, p in zip(plant.sensors, further, strict=False))
        return Poly([sum(others, plant.a(1) * R(1)) / static + T(1)]) if static else ZERO


@dataclass(frozen=True)
class Design:
    """What a design method returns.

    Args:
        method: the method's name, as in a spec.
        controller: the result, before quantisation.
        objective: the metric that was minimised, recomputed from the polynomials.
        super_stable: whether the method guarantees ‖k − 1‖₁ < 1.
        notes: remarks for the user.
        defaults: the limits and the order that the method chose itself.
        observer: A = R + W, if the method has chosen the anti-windup W too.
    """

    method: str
    controller: Controller
    objective: float | None = None
    super_stable: bool = False
    notes: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)
    observer: Poly | None = None


@dataclass(frozen=True)
class _CommandModel(Structure):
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
    return structure if command == STEP else _CommandModel(**_keys(structure), poles=command.den)


def refuse_blocked_command(b: Poly, command: Command) -> None:
    """Refuse a reference with a persistent mode at a zero of the plant: y cannot follow it."""
    modes = [part.z for part in sections(command.den) if part.side >= 0]
    for zero in sections(b):
        if any(abs(zero.z - mode) <= 1e-9 * abs(mode) for mode in modes):
            z = zero.z if zero.z.imag else zero.z.real
            raise InfeasibleError(
                f"the plant has a zero at z = {z:.6g}, where the command has a pole, so y cannot "
                "follow it and the error never dies out; choose another command"
            )
