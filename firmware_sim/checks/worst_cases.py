"""Closed-loop runs that try to break the certificate's bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...codegen.proof.certificate import require_signals
from ...designer.analysis.loop import Loop
from ...designer.models.controller import Controller
from ...designer.models.problem import Problem
from ...designer.models.signals import Signals
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats, Poly
from ...designer.polynomials.response_bounds import Response
from ..host.simulator import PlantModel

_MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class Scenario:
    """Signals as deviations from rest. From sample `settled` on, `steady_error` applies."""

    name: str
    plant: Plant
    reference: Floats
    disturbance: Floats | float = 0.0
    noise: Floats | float = 0.0
    settled: int = 0
    leftover: float = 0.0  # what remains of the transient from `settled` on, at most
    fading: float = 0.0  # the same for a unit load on u, as a rest between counts gives
    initial: float = 0.0
    allowance: tuple[float, float] = (0.0, 0.0)  # what `initial` can add to y and to u


def lifetime(*responses: Response) -> int:
    """Samples until each response has spent all but 0.01 % of its ℓ1 norm."""
    lengths = [8]
    for response in responses:
        tails = np.cumsum(np.abs(response.values[::-1]))
        lengths.append(int(np.count_nonzero(tails > 1e-4 * tails.max(initial=0.0))))
    return min(max(lengths) + 1, _MAX_SAMPLES // 2)


def _leftover(response: Response, settled: int) -> float:
    return float(np.abs(response.values[settled:]).max(initial=0.0) + float(response.error))


def _plants(problem: Problem, random: np.random.Generator) -> Iterator[tuple[str, Plant]]:
    uncertainty = problem.uncertainty
    members = uncertainty.members(problem.plant, delays=2)
    for i, member in enumerate(members):
        yield f"plant {i} of the set" if i else "the nominal plant", member
    for i in range(4 if uncertainty.has_ball else 0):  # Vertices of the ℓ1 ball.
        plant = members[int(random.integers(len(members)))]
        signs = (-1) ** i, (-1) ** (i // 2)
        places = [int(random.integers(1, max(p.degree, 1) + 1)) for p in (plant.a, plant.b)]
        a = plant.a + Poly([signs[0] * uncertainty.den_l1]).shifted(places[0])
        b = plant.b + Poly([signs[1] * uncertainty.num_l1]).shifted(places[1])
        if b:
            c = b if plant.input_disturbance else plant.c
            yield f"vertex {i} of the l1 ball", replace(plant, a=a, b=b, c=c, continuous=None)


def scenarios(
    problem: Problem, controller: Controller, u_spare: float = 0.0, seed: int = 0
) -> Iterator[Scenario]:
    """Steps, worst-case and random inputs on each plant, and a start away from rest.

    `u_spare` is how much of the actuator the last of these may use.
    """
    signals, random = require_signals(problem), np.random.default_rng(seed)
    for label, plant in _plants(problem, random):
        yield from _on_plant(label, Loop(plant, controller), signals, random)
    if u_spare > 0:
        size = signals.step or signals.y_span / 100
        yield _from_initial_state(problem.plant, controller, size, u_spare)


def _on_plant(
    label: str, loop: Loop, signals: Signals, random: np.random.Generator
) -> Iterator[Scenario]:
    plant, R, T = loop.plant, loop.controller.R, loop.controller.T
    # From w and from noise, to r − y and to u.
    to_error = -loop.disturbance, loop.inverse.impulse(plant.b * T)
    to_u = -loop.inverse.impulse(plant.c * T), -loop.noise_gain
    load = loop.inverse.step(plant.b * R)
    settled = lifetime(loop.error, load, *to_error, *to_u)
    count, sizes = 2 * settled, (signals.disturbance, signals.noise)
    leftovers = _leftover(loop.error, settled) * signals.step, _leftover(load, settled)

    def stepped(name: str, sign: int, w: Floats | float, n: Floats | float) -> Scenario:
        r = np.full(count, sign * signals.step)
        return Scenario(f"{name} on {label}", plant, r, w, n, settled, *leftovers)

    def worst(responses: tuple[Response, Response]) -> list[Floats]:
        """Each input takes the sign of its effect on the last sample."""
        return [s * np.sign(h.samples(count))[::-1] for s, h in zip(sizes, responses, strict=True)]

    yield stepped("a step", 1, 0.0, 0.0)
    if not any(sizes):
        yield stepped("a step down", -1, 0.0, 0.0)
        return
    w, n = (size * random.choice([-1.0, 1.0], count) for size in sizes)
    yield stepped("a step down among random inputs", -1, w, n)
    w, n = worst(to_error)
    for sign in (1, -1):  # A bias from rounding or from the operating point favours one side.
        case = stepped("the worst case for steady_error", sign, sign * w, sign * n)
        # A step that leaves no error would only blur the result with its transient.
        lasting = float(np.sign(float(loop.error.final)))
        yield replace(
            case, reference=case.reference * lasting, leftover=case.leftover * abs(lasting)
        )
    for target, kick, responses in (
        ("tracking_error", loop.error, to_error),
        ("control", loop.effort, to_u),
    ):
        samples, r = kick.samples(count), np.zeros(count)
        peak = int(np.argmax(np.abs(samples)))
        r[count - 1 - peak :] = signals.step * np.sign(samples[peak])
        w, n = worst(responses)
        yield Scenario(f"the worst case for {target} on {label}", plant, r, w, n, settled=count)


def _from_initial_state(
    plant: Plant, controller: Controller, size: float, spare: float
) -> Scenario:
    inverse, start = Loop(plant, controller).inverse, PlantModel.of(plant).start
    y, u = (inverse.impulse(start * p) for p in (controller.R, controller.T))
    initial = min(size / float(y.peak), spare / (float(u.peak) or 1.0))
    load = inverse.step(plant.b * controller.R)
    settled = lifetime(y, u, load)
    return Scenario(
        "a start away from rest",
        plant,
        np.zeros(2 * settled),
        settled=settled,
        leftover=_leftover(y, settled) * initial,
        fading=_leftover(load, settled),
        initial=initial,
        allowance=(float(y.peak) * initial, float(u.peak) * initial),
    )
