"""Closed-loop runs that try to break the certificate's bounds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...codegen.structure.implementation import Program
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import MatrixController
from ...designer.models.loop_model import Disturbance, LoopModel
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats, Poly
from ...designer.polynomials.response import Response
from ..host.plant_model import plant_model
from .run_length import LONGEST, lifetime


@dataclass(frozen=True)
class Stimulus:
    """The inputs of one run, as deviations from rest, with a row for each sample."""

    name: str
    plant: Plant | MatrixPlant
    reference: Floats
    disturbance: Floats
    noise: Floats
    settled: int  # from this sample on, `steady_error` applies
    leftover: Floats | float = 0.0  # the most that remains of each y's transient by then
    initial: float = 0.0
    allowance: Floats | float = 0.0  # what `initial` can add to each y and each u


def slowed(wanted: Floats, w: Disturbance, sample_time: float) -> Floats:
    """A disturbance that heads for the `wanted` one as fast as its rate allows, from 0."""
    if not w.rate:
        return wanted
    most, level, path = w.rate * sample_time * (1 - 1e-9), 0.0, []
    for target in wanted.tolist():
        low, high = level - most, level + most
        path.append(level := low if target < low else high if target > high else target)
    return np.array(path)


def within_ends(wanted: Floats, model: LoopModel) -> Floats:
    """A column for each disturbance, with the measured ones kept inside their ranges."""
    return np.asarray(
        wanted.clip(*np.transpose([w.ends or (-w.size, w.size) for w in model.disturbances]))
    )


def _leftover(table: Sequence[Sequence[Response]], settled: int) -> Floats:
    return np.array([[float(x.after(settled).swing) for x in row] for row in table])


def _plants(
    model: LoopModel, random: np.random.Generator
) -> Iterator[tuple[str, Plant | MatrixPlant]]:
    members, uncertainty = model.extremes(), model.uncertainty
    for member in members:
        yield model.family.name(member), member
    for i in range(4 if uncertainty.has_ball else 0):  # A vertex for each pair of signs.
        plant = members[int(random.integers(len(members)))]
        assert isinstance(plant, Plant)
        signs = (-1) ** i, (-1) ** (i // 2)
        places = [int(random.integers(1, max(p.degree, 1) + 1)) for p in (plant.a, plant.b)]
        a = plant.a + Poly([signs[0] * uncertainty.den_l1]).shifted(places[0])
        b = plant.b + Poly([signs[1] * uncertainty.num_l1]).shifted(places[1])
        if b:
            c = b if plant.input_disturbance else plant.c
            name = f"vertex {i} of the l1 ball about {model.family.name(plant)}"
            yield name, replace(plant, a=a, b=b, c=c, continuous=None)


def worst_cases(model: LoopModel, program: Program, seed: int = 0) -> Iterator[Stimulus]:
    """Steps, worst-case and random inputs on each plant, and a start away from rest."""
    random = np.random.default_rng(seed)
    pairs = zip(model.inputs, program.scaling.inputs, strict=True)
    offsets = np.array([abs(u.rest - float(x.value(x.rest))) for u, x in pairs])  # constant loads
    y, w = program.scaling.outputs[0], model.disturbances[0]
    ramp = y.profile.duration(model.outputs[0].step / float(y.unit)) if y.profile else 0
    for label, plant in _plants(model, random):
        for case in _on_plant(model, label, plant, program.law, offsets, random, ramp):
            if w.rate and case.disturbance.any():
                case.disturbance[:, 0] = slowed(case.disturbance[:, 0], w, plant.sample_time)
            yield replace(case, disturbance=within_ends(case.disturbance, model))
    spare = np.array([min(u.headroom, u.rate or u.span) / 4 for u in model.inputs])
    if (spare > 0).all():
        yield _from_initial_state(model, program.law, offsets, spare)


def _on_plant(
    model: LoopModel,
    label: str,
    plant: Plant | MatrixPlant,
    law: MatrixController,
    offsets: Floats,
    random: np.random.Generator,
    ramp: int,
) -> Iterator[Stimulus]:
    """`ramp` is the number of samples that the setpoint profile may take."""
    loop, p = MatrixLoop.of(plant, law), len(model.outputs)
    settled = lifetime(loop.steps[:p], loop.loads[:p], loop.disturbance, loop.noise)
    count, steps = 2 * settled + min(ramp, 2 * LONGEST), np.array([y.step for y in model.outputs])
    sizes = (
        np.array([w.size for w in model.disturbances]),
        np.array([y.noise for y in model.readings]),
    )
    transient, fading = (_leftover(table[:p], settled) for table in (loop.steps, loop.loads))

    def stepped(name: str, r: Floats, w: Floats, noise: Floats) -> Stimulus:
        leftover = transient @ np.abs(r) + fading @ offsets
        return Stimulus(
            f"{name} on {label}", plant, np.tile(r, (count, 1)), w, noise, settled + ramp, leftover
        )

    def worst(row: int) -> list[Floats]:
        """Each input takes the sign that raises this y or u at the last sample."""
        pairs = zip(sizes, (loop.disturbance[row], loop.noise[row]), strict=True)
        return [x * np.sign([h.samples(count) for h in each]).T[::-1] for x, each in pairs]

    quiet = [0 * size[None] for size in sizes]
    yield stepped("a step", steps, *quiet)
    if not any(map(any, sizes)) and p == 1:
        yield stepped("a step down", -steps, *quiet)
        return
    w, noise = (size * random.choice([-1.0, 1.0], (count, len(size))) for size in sizes)
    yield stepped("a step down among random inputs", -steps, w, noise)
    for row, signal in enumerate((*model.outputs, *model.inputs)):
        (w, noise), r = worst(row), np.zeros((count, p))
        # A step that leaves no error would only blur the result with its transient.
        lasting = steps * np.sign([float(response.final) for response in loop.steps[row]])
        for sign in (1, -1) if row < p else ():  # A bias from rounding favours one side.
            name = f"the worst case for steady_error{signal.at}"
            yield stepped(name, sign * lasting, sign * w, sign * noise)
        for j, samples in enumerate(response.samples(count) for response in loop.steps[row]):
            peak = int(np.argmax(np.abs(samples)))
            r[count - 1 - peak :, j] = steps[j] * np.sign(samples[peak])
        name = f"the worst case for {'tracking_error' if row < p else 'control'}{signal.at}"
        yield Stimulus(f"{name} on {label}", plant, r, w, noise, settled=count)


def _from_initial_state(
    model: LoopModel, law: MatrixController, offsets: Floats, spare: Floats
) -> Stimulus:
    """`spare` is how much of each actuator the run may use."""
    loop, p = MatrixLoop.of(model.plant, law), len(model.outputs)
    kicked = loop.impulses(loop.from_plant.part(columns=slice(1)) * plant_model(model.plant).start)
    peaks = np.array([float(response.peak) for (response,) in kicked[: p + len(spare)]])
    room = np.append([y.step or y.span / 100 for y in model.outputs], spare)
    initial, settled = 1 / float(max(peaks / room) or 1), lifetime(kicked, loop.loads[:p])
    leftover = (
        _leftover(kicked[:p], settled)[:, 0] * initial
        + _leftover(loop.loads[:p], settled) @ offsets
    )
    r, w = np.zeros((2 * settled, p)), np.zeros((1, len(model.disturbances)))
    name, noise = "a start away from rest", np.zeros((1, len(model.readings)))
    return Stimulus(name, model.plant, r, w, noise, settled, leftover, initial, peaks * initial)
