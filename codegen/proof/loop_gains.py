"""How strongly each source of error reaches y and u, at each corner of the set of plants."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from flint import fmpq

from ...designer.models.problem import Problem
from ...designer.polynomials.poly import DIFFERENCE, Poly
from ...designer.polynomials.rationals import rational
from ..structure.implementation import Implementation
from .plant_boxes import Cell, Numerator, Terms, cover


class Reach(NamedTuple):
    """The most that a unit source moves y (for the step: r − y), u, and u in one sample."""

    y: fmpq
    u: fmpq
    rate: fmpq


NOTHING = Reach(fmpq(), fmpq(), fmpq())


@dataclass(frozen=True)
class Corner:
    """Sources are "step", "disturbance", "noise", "actuator", "ball", "chord" or a stage number.

    A change of the plant is a signal p added to a·y: "ball" is p itself, "chord" is (1 − q)p.
    """

    reach: dict[str | int, Reach]
    final_error: fmpq  # after a unit step
    output_peak: fmpq  # of y after a unit step
    num_radius: fmpq
    den_radius: fmpq
    chord_radius: fmpq
    disturbance_radius: fmpq  # of c


def _sources(
    implementation: Implementation, stages: list[int], disturbed: bool, cell: Cell, ball: bool
) -> dict[str | int, tuple[Numerator, Numerator]]:
    """The numerators over k from each persistent source to y and to u."""
    R, T = implementation.controller.R, implementation.controller.T

    def inside(p: Poly) -> tuple[Numerator, Numerator]:
        """A signal p(q)·x added to R u."""
        return (lambda plant: plant.b * p), (lambda plant: plant.a * p)

    def outside(p: Poly) -> tuple[Numerator, Numerator]:
        """A signal p(q)·x added to a·y."""
        return (lambda plant: plant.one * p * R), (lambda plant: plant.one * p * T)

    sources: dict[str | int, tuple[Numerator, Numerator]] = {
        "noise": inside(T),
        "actuator": inside(R),
        **{i: inside(implementation.basis[i]) for i in stages},
    }
    if disturbed:
        sources["disturbance"] = (lambda plant: plant.c * R), (lambda plant: plant.c * T)
    if cell.chord_error:
        sources["chord"] = outside(DIFFERENCE)
    if ball:
        sources["ball"] = outside(Poly([1]))
    return sources


def _cell_corners(
    problem: Problem, implementation: Implementation, stages: list[int], cell: Cell
) -> Iterator[Corner]:
    controller, uncertainty = implementation.controller, problem.uncertainty
    count = 2 ** len(cell.changes)
    limited = implementation.scaling.u_rate is not None
    disturbed = bool(problem.signals and problem.signals.disturbance)
    sampling = cell.discretisation_error
    ball = bool(sampling) or uncertainty.has_ball

    def changes(numerator: Numerator) -> Numerator:
        return lambda plant: numerator(plant) * DIFFERENCE

    def error(plant: Terms) -> Poly:
        return plant.a * controller.R + plant.b * (controller.T - controller.S)

    def effort(plant: Terms) -> Poly:
        return plant.a * controller.S

    table: dict[str | int, list[Reach]] = {}
    for name, (to_y, to_u) in _sources(implementation, stages, disturbed, cell, ball).items():
        if name == "ball" and not uncertainty.has_ball:
            # The error of sampling is so small that the crudest bound on its gain will do.
            size = cell.size
            gains = [size * controller.R.l1(), size * controller.T.l1()]
            table[name] = [Reach(gains[0], gains[1], 2 * gains[1])] * count
            continue
        rates = cell.l1(changes(to_u)) if limited else [fmpq()] * count
        table[name] = list(map(Reach, cell.l1(to_y), cell.l1(to_u), rates))
        if name in ("ball", "chord"):
            # These multiply other gains, and a product need not be largest at a corner.
            table[name] = [Reach(*map(max, zip(*table[name], strict=True)))] * count
    errors, efforts = cell.step(error), cell.step(effort)
    rates = [peak for peak, _ in cell.step(changes(effort))] if limited else [fmpq()] * count
    table["step"] = [Reach(e[0], u[0], du) for e, u, du in zip(errors, efforts, rates, strict=True)]
    outputs = cell.step(lambda plant: plant.b * controller.S)
    for i in range(count):
        yield Corner(
            reach={name: column[i] for name, column in table.items()},
            final_error=errors[i][1],
            output_peak=outputs[i][0],
            num_radius=rational(uncertainty.num_l1) + sampling,
            den_radius=rational(uncertainty.den_l1) + sampling,
            chord_radius=cell.chord_error,
            disturbance_radius=sampling
            + (rational(uncertainty.num_l1) if cell.short.input_disturbance else 0),
        )


def corners(problem: Problem, implementation: Implementation, stages: list[int]) -> list[Corner]:
    """Prove every cell stable, or raise `UnstableError`. `stages` are those that add errors."""
    cells = cover(problem.plant, problem.uncertainty, implementation.controller)
    return [c for cell in cells for c in _cell_corners(problem, implementation, stages, cell)]
