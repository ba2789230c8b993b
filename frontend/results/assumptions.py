"""Warn where a claim rests on a reading of the spec, or on an assumption, that may not be meant."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.envelopes.envelope import Envelope
from ...codegen.structure.implementation import Program
from ...designer.analysis.loop import Loop
from ...designer.models.loop_model import LoopModel
from ...designer.plants.plant import Plant, hold
from ...designer.plants.transfer import Transfer
from ...designer.polynomials.poly import DIFFERENCE, Poly
from ...designer.polynomials.rationals import rational
from ..spec import systems
from ..spec.expression import has_plain_denominator
from ..spec.load import Spec
from ..spec.schema import DelayedTable
from .manifest import Manifest

_MATTERS = 0.25  # of the bound on the steady error; a smaller effect gets no warning
_PARTS = 8  # of a sample, in each of which a disturbance is tried at either end of its range


class Notice(NamedTuple):
    """A warning. With `doubt`, what is proved may not be what was asked, and `--strict` fails."""

    text: str
    doubt: bool = False


def with_notices(fields: Manifest, notices: Iterable[Notice]) -> Manifest:
    """A manifest with these added to its `warnings`, and those in doubt to its `doubts` too."""
    found = list(notices)
    return fields | {
        "warnings": [*fields.get("warnings", ()), *(x.text for x in found)],
        "doubts": [*fields.get("doubts", ()), *(x.text for x in found if x.doubt)],
    }


def of_spec(spec: Spec) -> Iterator[Notice]:
    """Notices about how a single loop's plants were read."""
    tables = spec.tables
    if isinstance(spec.described, LoopModel):
        return
    problem, listed = spec.problem, tables.uncertainty.plants
    names = ["plant", *(f"uncertainty.plants[{i}]" for i in range(len(listed)))]
    plants = problem.plant, *problem.uncertainty.plants
    for name, table in zip(names, (tables.plant, *listed), strict=True):
        if isinstance(table.disturbance, list) and isinstance(table.tf, str):
            yield _list_beside_tf(name, table, table.disturbance, table.tf)
    lacking = [name for name, x in zip(names, plants, strict=True) if x.input_disturbance]
    if 0 < len(lacking) < len(plants):
        yield Notice(
            f"disturbance is given for some plants, but not for {', '.join(lacking)}, where w and "
            "each load therefore add to u, in the units of u; give each plant its own",
            doubt=True,
        )
    for name, table, plant in zip(names[1:], listed, plants[1:], strict=True):
        stated = "delay" in table.model_fields_set or plant.dead_time
        if problem.plant.delay and not stated:
            yield Notice(
                f"{name} has no dead time, since it does not take that of [plant]; give it a "
                "delay, which may be 0",
                doubt=True,
            )
    for name, plant in zip(names, plants, strict=True):
        num, den = plant.continuous or (plant.b, plant.a)
        if problem.uncertainty.has_ball and num.gcd(den).degree > 0:
            yield Notice(
                f"in {name}, a and b have a common factor, so num_l1 and den_l1 describe other "
                "plants than they would without it; cancel it",
                doubt=True,
            )
    for feed in tables.feedforward if any(x.dead_time for x in plants) else ():
        if feed.tf is None and "delayed" not in feed.model_fields_set:
            yield Notice(
                f"{feed.name} is taken to pass through the plant's dead time, as u does, so the "
                "feed-forward is never late. If the dead time is in the computation or the drive, "
                "add delayed = false; otherwise add delayed = true"
            )


def _written(p: Poly, variable: str) -> str:
    terms = [
        f"{x:.6g}" + f"*{variable}" * (i > 0) + f"^{i}" * (i > 1) for i, x in enumerate(p) if x
    ]
    return " + ".join(terms if variable == "q" else terms[::-1]).replace("+ -", "- ")


def _list_beside_tf(name: str, table: DelayedTable, numerator: list[float], tf: str) -> Notice:
    plant = systems.transfer(table)
    num = Transfer.from_coefficients(plant.variable, numerator, [1]).num
    read = f"({_written(num, plant.variable)})/({_written(plant.den, plant.variable)})"
    doubt = not has_plain_denominator(tf)
    why = "; the divisions inside tf have changed that denominator" * doubt
    return Notice(
        f"{name}.disturbance is a numerator over the denominator of tf, and was read as "
        f"{read}{why}. Write the whole transfer function from w to y in its place, in quotes",
        doubt,
    )


def of_proof(model: LoopModel, program: Program, certificate: Certificate) -> Iterator[Notice]:
    """Notices about what a single loop's certificate leaves out."""
    if certificate.failure or not isinstance(model.plant, Plant):
        return
    for envelope in certificate.envelopes if model.scenarios else ():
        yield from _early_windows(model, envelope)
    if model.plant.continuous:
        steady = float(
            (certificate if certificate.bounds else certificate.linear).each("steady_error")[0]
        )
        loop = Loop(model.plant, program.channels[0].controller)
        for name, effect, remedy in _between_samples(model, loop):
            if effect > _MATTERS * steady:
                yield Notice(
                    f"the bounds take {name} to be held between samples. If it changes between "
                    f"them, it can move y by about {effect:.2g} more; {remedy}"
                )


def _early_windows(model: LoopModel, envelope: Envelope) -> Iterator[Notice]:
    """A move that the next event cuts short can meet any requirement on its overshoot."""
    scenario, y, h = envelope.scenario, envelope.y, model.plant.sample_time
    if not (envelope.proved and scenario.requirements.keys() & {"overshoot", "settling_time"}):
        return
    for start, end, target, size in scenario.moves(model.outputs[0].rest, h):
        if end is None:
            continue
        late, y = slice(end - max((end - start) // 10, 1), end), y.padded(end)
        distance = np.maximum(y.high[late] - target, target - y.low[late]).max()
        if distance > max(scenario.settling_band, 0.02) * abs(size) + y.width[-1]:
            yield Notice(
                f'in "{scenario.name}", the event at {end * h:g} s ends the move to {target:g} '
                f"while y may still be {distance:.3g} away, so its overshoot and settling are "
                "judged only that far; move the event later, or use y_min and y_max",
                doubt=True,
            )


def _between_samples(model: LoopModel, loop: Loop) -> Iterator[tuple[str, float, str]]:
    """Each disturbance, an estimate of what holding it hides on the nominal plant, and a remedy.

    For w that is the worst of any changes within each sample. For a measured one it is a single
    jump just after a sample, which the feed-forward sees one sample late.
    """
    plant, R, (w, *measured) = loop.plant, loop.controller.R, model.disturbances
    assert plant.continuous
    if w.size:
        sampler = hold(plant.continuous[1], rational(plant.sample_time))
        num = plant.continuous_c or plant.continuous[0]
        steps = [sampler.numerator(num, fmpq(i, _PARTS))[0] for i in range(_PARTS + 1)]
        pulses = ((early - late) // DIFFERENCE for early, late in pairwise(steps))
        gain = sum(float(loop.inverse.impulse(R * p).l1) for p in pulses)
        size = min(w.size, (w.rate or np.inf) * plant.sample_time)
        remedy = "give disturbance_rate, or sample faster"
        yield "the disturbance", size * (gain - float(loop.disturbance.l1)), remedy
    for feed, each in zip(plant.feeds, measured, strict=True):
        response = loop.inverse.impulse(R * (feed.numerator or plant.b))
        remedy = "add what it can change in one sample to signals.disturbance"
        yield each.place, float(np.ptp(each.ends or ())) * float(response.peak), remedy
