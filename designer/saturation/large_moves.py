"""Simulate one controller's large moves through the clamps, with many anti-windups at once.

These runs only guide the design. Nothing is claimed from them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..analysis.loop import Loop
from ..blocks.block import ACTUATOR, DEMAND, LIMITS, OUTPUT, through
from ..models.controller import Controller
from ..models.limits import OVERSHOOT, first_sample
from ..models.loop_model import LoopModel
from ..models.scenario import Scenario
from ..models.setpoint import Setpoint
from ..plants.matrix_plant import MatrixPlant
from ..plants.plant import Plant
from ..polynomials.delta_basis import chain, chains
from ..polynomials.poly import Floats, Poly
from ..polynomials.response import Response

LONGEST = 24_000  # samples
_FOR_PROOF = 0.04  # of a move: room below y_max that is worth twice that part of Σ|r − y|
_MISS = 10.0  # the cost of missing a requirement by a whole move; that of Σ|r − y| is about 1
_BACK = "back"


class _Case(NamedTuple):
    scenario: Scenario
    gain: float
    weight: float
    own: bool  # whether the spec asks for it


class Judgement(NamedTuple):
    """Of each anti-windup; the misses are fractions of a move."""

    costs: Floats
    missed: Floats  # the worst miss of what the spec asks
    late: Floats  # the worst miss of a settling band


def is_stable_plant(plant: Plant) -> bool:
    return bool((np.abs(plant.a.poles()) < 1 - 1e-12).all())


def sensor_errors(model: LoopModel) -> list[float]:
    """The most that y and each further sensor are off."""
    return [x.noise + (x.lsb or 0) / 2 for x in (*model.outputs, *model.sensors)]


def persistent_error(model: LoopModel, loop: Loop) -> float:
    """About how far the disturbance and the noise can move y."""
    w = model.disturbances[0]
    load = w.size * float(loop.disturbance.l1)
    if w.rate:
        slow = w.rate * loop.plant.sample_time * float(loop.load.l1)
        load = min(load, slow + w.size * abs(float(loop.load.final)))
    pairs = zip(sensor_errors(model), loop.controller.feedbacks, strict=False)
    return load + sum(x * float(loop.inverse.impulse(loop.plant.b * T).l1) for x, T in pairs)


def compensation(model: LoopModel) -> Floats:
    """The u that cancels a unit of each measured disturbance in the steady state."""
    plant = model.plant
    assert isinstance(plant, Plant)
    numerators = (feed.numerator or plant.b for feed in plant.feeds)
    return np.array([-float(c(1) / plant.b(1)) if plant.b(1) else 0.0 for c in numerators])


def _settled(response: Response) -> int:
    return max(response.time_to_stay(float(response.swing) / 100) - 1, 0)


class LargeMoves:
    """The spec's scenarios and step, and moves that use half, most and nearly all of the actuator.

    Args:
        model: a single loop, which is stable with `controller`.
        basis: the delta basis in which each W is given.
        usual: a W that no other may overshoot by more, on the way back from an unreachable r.
    """

    def __init__(
        self, model: LoopModel, controller: Controller, basis: list[Poly], usual: Floats
    ) -> None:
        assert isinstance(model.plant, Plant)
        self._model, self._plant, self._loop = model, model.plant, Loop(model.plant, controller)
        (self._y,), (self._u,), plant = model.outputs, model.inputs, model.plant
        self._limits = [end - self._u.rest for end in self._u.range]
        self._usual = usual
        self._lag, self._margin = plant.lag - 1, 1.1 * persistent_error(model, self._loop)
        # Rows over the plant's stages, its input and w: each sensor, and the next stages.
        whole, count = MatrixPlant.of(plant), len(plant.numerators)
        # The dead times are kept apart from the stages, or each sample of them would be one.
        C = whole.C.part(columns=slice(1))
        self._load_lag = max(min((p.delay for (p,) in C.rows if p), default=0) - 1, 0)
        drives = whole.B.map(lambda p: p.shifted(-self._lag))
        drives = drives.beside(C.map(lambda p: p.shifted(-self._load_lag)))
        x, self._after = chains(whole.A, drives)
        self._read = x if whole.H is None else whole.H.constants()[:count] @ x
        feedbacks = (-T for T in controller.feedbacks[:count])
        self._chain = chain([-controller.R, controller.S, *feedbacks], basis, len(basis) - 1)
        self._tail = max(_settled(self._loop.error), _settled(self._loop.load)) + self._lag + 16
        cases = [(case, self._length(case)) for case in self._all_cases()]
        self._cases = [case for case, length in cases if length <= LONGEST]
        self.length = max((length for _, length in cases if length <= LONGEST), default=0)

    def _travel(self, size: float) -> int:
        """About the samples that the whole actuator needs to move y this far."""
        size_of, count = len(self._after), 1
        step = np.eye(size_of + 1)  # Its last entry is the input.
        step[:size_of], level = self._after[:, :-1], max(map(abs, self._limits))
        while abs(self._read[0, :size_of] @ step[:-1, -1]) * level < size and count <= LONGEST:
            step, count = step @ step, 2 * count
        return count

    def _all_cases(self) -> Iterator[_Case]:
        model, y, loop, spread = self._model, self._y, self._loop, self._model.uncertainty.gain
        allowed = OVERSHOOT if model.limits.overshoot is None else model.limits.overshoot
        allowed = max(allowed, -float(loop.error.lowest))
        asked = model.scenarios + model.steps[:1] * (model.claims_step and y.step > 0)
        for scenario in asked:
            if scenario not in model.scenarios:
                scenario = replace(scenario, overshoot=allowed + self._margin / y.step)
            for gain in dict.fromkeys((1.0, 1 - spread, 1 + spread)):
                yield _Case(scenario, gain, 8.0 if gain == 1 else 1.0, True)
        ends = [-y.wrap / 2, y.wrap / 2] if y.wrap else [end - y.rest for end in y.range]
        if stable := is_stable_plant(self._plant):
            held = sorted(float(self._plant.b(1) / self._plant.a(1)) * x for x in self._limits)
            ends = [max(ends[0], held[0]), min(ends[1], held[1])]
        reach = max(reversed(ends), key=abs)
        sizes = [0.5 * reach, 0.8 * reach, 0.95 * reach]
        if not stable:  # Multiples of the step that just saturates.
            least = max(map(abs, self._limits)) / (float(loop.effort.peak) or 1.0)
            sizes = [math.copysign(min(x * least, 0.8 * abs(reach)), reach) for x in (3, 10)]
        for size in filter(None, sizes):
            limit = allowed + self._margin / abs(size)
            yield _Case(Scenario("", ((0.0, y.rest + size),), overshoot=limit), 1.0, 1.0, False)
        if stable and reach:  # Out of reach for a while, and then back.
            back = (self._travel(0.85 * abs(reach)) + self._tail // 2) * self._plant.sample_time
            for part in (0.4, 0.8):
                events = (0.0, y.rest + 1.3 * reach), (back, y.rest + part * reach)
                yield _Case(Scenario(_BACK, events), 1.0, 0.5, False)
            if self._u.variable:  # Held back by narrow limits, which then open.
                low, high = (self._u.rest + x / 2 for x in self._limits)
                limits = (0.0, low, high), (back, *self._u.range)
                beyond = y.rest + 0.6 * reach * (1 + allowed) + math.copysign(self._margin, reach)
                opened = Scenario("", ((0.0, y.rest + 0.6 * reach),), u_range=limits)
                opened = (
                    replace(opened, y_max=beyond) if reach > 0 else replace(opened, y_min=beyond)
                )
                yield _Case(opened, 1.0, 1.0, False)

    def _length(self, case: _Case) -> int:
        h, scenario = self._plant.sample_time, case.scenario
        r, _ = scenario.inputs(self._y.rest, h)
        last = scenario.moves(self._y.rest, h)[-1:]
        size = abs(last[0].size) if last else 0.0
        travel = self._travel(min(size, abs(r[-1] - self._y.rest)) / case.gain)
        if travel > LONGEST and case.own:  # It cannot get there.
            travel = 0
        travel *= 1 if is_stable_plant(self._plant) else 4
        due = first_sample(scenario.settling_time or 0.0, h)
        return len(r) + max(travel + self._tail + len(self._shaped(r)) - len(r), due + 8)

    def _shaped(self, r: Floats) -> Floats:
        """r as the profile leaves it, less its rest value."""
        y = self._y
        return (y.setpoint or Setpoint()).shaped(
            r - y.rest, self._plant.sample_time, y.span, LONGEST
        )

    def _outputs(self, windups: Floats, changes: Floats) -> Floats:
        """y less its rest value, with the axes (sample, case, anti-windup)."""
        (controller, weights), count = self._chain, self.length
        n, m, p = len(controller) - 1, len(self._after), len(self._read)
        inputs = np.zeros((count, 2 + p, len(self._cases), 1))
        limits = np.zeros((count, 2, len(self._cases), 1))
        for i, case in enumerate(self._cases):
            r, loads, ends = self._model.known(case.scenario)
            load = loads[:, 0] * (case.gain if self._plant.input_disturbance else 1)
            load = np.pad(load, (self._load_lag, 0))
            # Feed-forward is taken to be perfect, so it only uses up a part of the range.
            ends = ends - self._u.rest - (loads[:, 1:] @ compensation(self._model))[:, None]
            columns = (
                np.pad(x, (0, count), "edge")[:count] for x in (self._shaped(r), load, *ends.T)
            )
            inputs[:, :2, i, 0], limits[:, :, i, 0] = np.split(np.column_stack(list(columns)), 2, 1)
        noises = np.array([x.noise for x in self._model.readings[:p]])[:, None, None]
        inputs[:, 2:] = noises * np.random.default_rng(0).uniform(-1, 1, (count, p, 1, 1))
        # Each signal as a row over the columns: controller's stages, plant's, r, w, noises, input.
        unit = np.eye(n + m + p + 3)
        r, w, *noise, z = unit[n + m :]
        plant = np.vstack([unit[n : n + m], z, w])
        y = self._read @ plant
        v = controller[0] @ unit[:n] + weights[0, 1:] @ [r, *(y + noise)]
        after = controller[1:] @ unit[:n] + weights[1:] @ [v, r, *(y + noise)]
        read, advance = np.array([y[0], v]), np.concatenate([after, self._after @ plant])
        shape = len(self._cases), len(windups)
        x, ring = np.zeros((len(unit), *shape)), np.zeros((self._lag + 1, shape[0] * shape[1]))
        flat, cuts = x.reshape(len(x), -1), np.tile(windups[:, 1:].T, shape[0])
        gains = np.repeat([case.gain for case in self._cases], shape[1])
        outputs, u, setpoint = np.zeros((count, len(gains))), np.zeros(shape), flat[n + m]
        on_v, on_u = (  # A sensor that may clip is taken not to.
            [block for block in self._model.blocks if block.writes == port]
            for port in (DEMAND, ACTUATOR)
        )
        kicks, varied = np.tile(changes.T, shape[0]), changes.any()
        kicks[1:] += weights[1:, :1] * kicks[0]
        for t in range(count):
            x[n + m : -1] = inputs[t]
            outputs[t], v = read @ flat
            signals = {OUTPUT: outputs[t].reshape(shape), DEMAND: u, LIMITS: limits[t]}
            if varied:
                v += kicks[0] * setpoint
            u = through(on_v, v.reshape(shape), signals)
            ring[t % len(ring)] = gains * through(on_u, u, signals).ravel()
            flat[-1] = ring[(t + 1) % len(ring)]
            flat[: n + m] = advance @ flat
            cut = cuts * (u.ravel() - v)
            flat[:n] += cut + kicks[1:] * setpoint if varied else cut
        return outputs.reshape(count, *shape)

    def is_fast(self, windup: Floats) -> bool:
        """Whether each move from rest is about as fast as the whole actuator can make it."""
        x, rising = np.append(np.zeros(len(self._after)), [1, 0]), np.zeros(self.length + self._lag)
        for t in range(self._lag, len(rising)):
            rising[t], x[:-2] = self._read[0] @ x, self._after @ x
            if abs(rising[t]) > 1e100:
                rising[t:] = rising[t]
                break
        with np.errstate(all="ignore"):
            outputs = self._outputs(windup[None], 0 * windup[None])[..., 0].T
        for case, output in zip(self._cases, outputs, strict=True):
            if case.own and case.gain == 1:
                for start, end, target, size in case.scenario.moves(
                    self._y.rest, self._plant.sample_time
                )[:1]:
                    fastest = np.max([np.sign(size) * x * rising for x in self._limits], axis=0)
                    least = np.maximum(abs(size) - np.maximum.accumulate(fastest), 0).sum()
                    if (
                        not np.abs(output[start:end] - (target - self._y.rest)).sum()
                        <= 1.03 * least
                    ):
                        return False
        return True

    def judged(self, windups: Floats, changes: Floats) -> Judgement:
        """For each W and change of S, a cost, and by how much it misses what the spec asks.

        The cost is the mean logarithm of Σ|r − y| over the moves, plus a penalty for each miss.
        """
        y, h = self._y, self._plant.sample_time
        windups, changes = np.vstack([windups, self._usual]), np.vstack([changes, 0 * self._usual])
        (costs, missed, lateness), weights = np.zeros((3, len(windups))), 0.0
        with np.errstate(all="ignore"):
            outputs = self._outputs(windups, changes)
        np.maximum(np.fmin(outputs, 10 * y.span, out=outputs), -10 * y.span, out=outputs)  # No NaN.
        for (scenario, _, weight, own), output in zip(
            self._cases, outputs.swapaxes(0, 1), strict=True
        ):
            r = np.pad(scenario.inputs(y.rest, h)[0] - y.rest, (0, self.length), "edge")
            errors, moves = output - r[: self.length, None], scenario.moves(y.rest, h)
            scale = max((abs(move.size) for move in moves), default=np.abs(errors).max() + 1e-300)
            excesses = [np.zeros(len(windups))]
            for start, end, _, size in moves:
                if scenario.overshoot is not None:
                    peak = (errors[start:end] / size).max(axis=0)
                    excesses.append(peak + self._margin / abs(size) - scenario.overshoot)
                if scenario.settling_time is not None:
                    due = start + first_sample(0.97 * scenario.settling_time, h)
                    late = np.abs(errors[due:end]).max(axis=0, initial=0.0) + self._margin
                    excesses.append(late / abs(size) - scenario.settling_band)
                    lateness = np.maximum(lateness, excesses[-1])
            for window in scenario.within if not (y.setpoint and y.setpoint.rate) else ():
                inside = np.abs(errors[: scenario.judged(h)][window.samples(h)])
                excess = inside.max(axis=0, initial=0.0) + self._margin - window.band
                excesses.append(excess / max(scale, window.band))
            if scenario.name == _BACK and not own:
                peak = (errors[moves[-1].start :] / moves[-1].size).max(axis=0)
                excesses.append(6 * (peak - max(peak[-1], 0) - 2e-4))
            for limit, side in ((scenario.y_max, 1), (scenario.y_min, -1)):
                if limit is not None and side * (limit - y.rest) > self._margin:
                    peak = (side * (output + y.rest - limit)).max(axis=0)
                    excesses.append((peak + self._margin) / scale)
                    costs += 2 * own * weight * np.clip(excesses[-1] + _FOR_PROOF, 0, _FOR_PROOF)
            miss = np.max(excesses, axis=0)
            costs += weight * np.log(np.abs(errors).sum(axis=0) + 1e-300)
            costs += _MISS * (6 if own else 1) * np.log1p(miss) + 0.1 * (miss > 0)
            missed, weights = np.maximum(missed, miss * own), weights + weight
        return Judgement(costs[:-1] / weights, missed[:-1], lateness[:-1])
