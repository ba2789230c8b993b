"""Bound the signals of a linear system over many samples at once, or for all time.

The system is x⁺ = Fx + Be, and a signal is Cx + De. Each input e stays in an interval, so it is a
constant centre plus a symbol at each sample. The centres are taken as further states, which makes
one matrix M = [F B; 0 I], and a signal's response after t samples is [C D]Mᵗ. Tables of those are
built by doubling.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import FEW_ROUNDOFFS
from .interval_matrices import UPWARD, IntervalMatrix, product, product_roundoff
from .zonotopes import Zonotope

Meter = Callable[[float], None]  # is told of work, in about microseconds
_FLOPS = 8000  # in a microsecond
_LAST_LEVEL = 40


class SignalRanges(NamedTuple):
    """Bounds on some signals, with the axes (sample, signal)."""

    low: Floats
    high: Floats
    varying: Floats  # the most that the parameters' terms add

    def sizes(self, signal: int) -> Floats:
        return np.maximum(-self.low[:, signal], self.high[:, signal])

    def hull(self) -> SignalRanges:
        """One sample that covers them all."""
        return SignalRanges(
            self.low.min(0)[None], self.high.max(0)[None], self.varying.max(0)[None]
        )


class Intervals(NamedTuple):
    """The last axis of each is the input."""

    least: Floats
    most: Floats

    @property
    def centre(self) -> Floats:
        return (self.least + self.most) / 2

    @property
    def radius(self) -> Floats:
        return (self.most - self.least) / 2 + FEW_ROUNDOFFS * np.maximum(-self.least, self.most)

    def hull(self) -> Intervals:
        return Intervals(self.least.min(axis=0), self.most.max(axis=0))

    def contains(self, other: Intervals) -> bool:
        return bool(((self.least <= other.least) & (other.most <= self.most)).all())


def level_of(samples: int) -> int:
    """The least k for which 2^k is at least this."""
    return (samples - 1).bit_length()


class LinearSystem:
    """`step` is [F B]."""

    def __init__(self, step: IntervalMatrix, meter: Meter) -> None:
        self.terms, self.size, width = step.mid.shape
        constants = IntervalMatrix.constant(np.eye(width)[self.size :], self.terms)
        self.meter, self._powers = meter, {1: IntervalMatrix.joined([step, constants], 1)}
        self._pulses = step[..., self.size :]  # FᵗB for t = 0, 1, …, side by side

    def multiplied(self, first: IntervalMatrix, second: IntervalMatrix) -> IntervalMatrix:
        self.meter(60 + first.mid.size * second.mid.shape[-1] * 10 / _FLOPS + first.mid.size / 30)
        return first @ second

    def power(self, count: int) -> IntervalMatrix:
        """M to this power."""
        if count not in self._powers:
            part = 1 << level_of(count) - 1
            self._powers[count] = self.multiplied(self.power(part), self.power(count - part))
        return self._powers[count]

    def transition(self, count: int) -> IntervalMatrix:
        """F to this power."""
        return self.power(count)[:, : self.size, : self.size]

    def advanced(
        self, state: Zonotope, count: int, inputs: Intervals, known: Floats, minor: Floats
    ) -> Zonotope:
        """The state after some samples.

        Args:
            state: at the start.
            count: of samples.
            inputs: one interval for each.
            known: has a row for each sample, to add to the first inputs; or no row.
            minor: 1 for each input that is too small to deserve symbols, else 0.
        """
        width, size = len(minor), self.size
        while (have := self._pulses.mid.shape[2] // width) < count:
            later = self.multiplied(self.transition(have), self._pulses)
            self._pulses = IntervalMatrix.joined([self._pulses, later], 2)
        pulses = self._pulses[..., : count * width]
        self.meter(300 + pulses.mid.size / 50 + state.values.size * size * 3 / _FLOPS)
        found = with_inputs(state, inputs.centre).times(self.power(count)[:, :size])
        if len(known):
            column = np.zeros((self.terms, count, width, 1))
            column[0, :, : known.shape[1], 0] = known[count - 1 :: -1]
            added = Zonotope(column.reshape(self.terms, -1, 1), np.zeros(count * width))
            found = found.plus(added.times(pulses))
        radius = np.tile(inputs.radius, count)
        main = np.tile(minor == 0, count) & (radius > 0)
        slack = pulses.radius @ radius + np.abs(pulses.mid) @ (np.where(main, 2.0**-52, 1) * radius)
        values = np.concatenate([found.values, pulses.mid[..., main] * radius[main]], axis=2)
        return Zonotope(values, (found.error + slack.sum(axis=0)) * UPWARD)


def with_inputs(state: Zonotope, centre: Floats) -> Zonotope:
    """The state that M acts on."""
    inputs = np.zeros((len(state.values), len(centre), state.values.shape[2]))
    inputs[0, :, 0] = centre
    return Zonotope(np.concatenate([state.values, inputs], 1), np.append(state.error, 0 * centre))


def _grouped(terms: Floats) -> Floats:
    """The first term, and the sum of the others."""
    return np.array([terms[0], terms[1:].sum(axis=0)])


class Responses:
    """The tables for some signals [C D] of a system. A row of one is a signal at a sample."""

    def __init__(self, system: LinearSystem, signals: IntervalMatrix) -> None:
        self.system, self.count, self._level = system, signals.mid.shape[1], -1
        self.signals = signals
        self._rows = IntervalMatrix.joined([signals, signals @ system.power(1)], 1)
        self._energies: dict[int, list[IntervalMatrix]] = {}

    def extend(self, level: int) -> None:
        """Cover the samples from 0 to 2^level, both included."""
        if level <= self._level:
            return
        system, size, count = self.system, self.system.size, self.count
        for done in range(max(self._level, 0), level):
            later = system.multiplied(self._rows[:, count:], system.power(1 << done))
            self._rows = IntervalMatrix.joined([self._rows, later], 1)
        self._level, rows = level, self._rows
        system.meter(100 + rows.mid.size / 60)
        self.free, self.steps = rows.mid[..., :size], rows.mid[..., size:].copy()
        sizes, roundoff = np.abs(rows.mid).sum(axis=0), product_roundoff(rows.mid.shape[2])
        self.slack = rows.radius.sum(axis=0) + roundoff * sizes
        self.sizes = (sizes + self.slack)[:, :size]
        by_sample = (system.terms, -1, count, self.steps.shape[2])
        self.pulses = np.diff(self.steps.reshape(by_sample), axis=1, prepend=0)
        errors = 2 * rows.radius[..., size:].reshape(by_sample)
        self.pulse_errors = np.cumsum(errors.sum(axis=0), axis=0).reshape(-1, by_sample[3])
        sums = _grouped(np.cumsum(np.abs(self.pulses) + errors, axis=1))
        self.sums = sums.reshape(2, -1, by_sample[3])

    def first(self, samples: int) -> IntervalMatrix:
        """[C D]Mᵗ for each t below this, one above the other."""
        self.extend(level_of(samples))
        return self._rows[:, : samples * self.count]

    def _energy(self, level: int) -> list[IntervalMatrix]:
        """For each signal and term, the W for which xᵀWx is Σ (CFᵗx)² over t < 2^level."""
        if level in self._energies:
            return self._energies[level]
        system, times = self.system, self.system.multiplied
        if level - 1 in self._energies:
            F = system.transition(1 << level - 1).stacked()
            transposed = F.rearranged(np.matrix_transpose)
            found = [W + times(transposed, times(W, F)) for W in self._energies[level - 1]]
        else:
            found, count = [], 1 << level
            for signal in range(self.count):
                rows = self._rows[:, signal : self.count * count : self.count, : system.size]
                rows = rows.stacked()
                terms = (rows[:, i * count : (i + 1) * count] for i in range(system.terms))
                found += [times(x.rearranged(np.matrix_transpose), x) for x in terms]
        return self._energies.setdefault(level, found)

    def tail_norms(self, level: int, columns: IntervalMatrix) -> Floats | None:
        """Σ |CFᵗx| over t ≥ 2^level, for each column x; None if F is not seen to be stable.

        The axes are (first term or the others, signal, column). Over the N samples from N on, the
        sum is at most √N times the root of the energy, which is close for a slow mode.
        """
        system, levels = self.system, list(self._levels(level))
        self.extend(level)
        if levels[-1] == _LAST_LEVEL:
            return None
        x = columns.rearranged(lambda terms: terms.reshape(1, -1, terms.shape[2]))
        total = np.zeros((self.count * system.terms, x.mid.shape[2]))
        for each in levels:
            later = system.multiplied(system.transition(1 << each).stacked(), x)
            for sums, W in zip(total, self._energy(each), strict=True):
                if each == levels[-1]:  # ‖F^N‖∞ < 1/2 here, so all the rest is a geometric series.
                    row = np.sqrt(2.0**each * np.diag(W.size[0])).sum()
                    sums += 2 * row * later.size[0].max(axis=0)
                    continue
                image = system.multiplied(W, later)
                sizes = np.abs(later.mid) * product_roundoff(len(W.mid[0]))
                error = (later.radius + sizes) * image.size + later.size * image.radius
                energy = np.abs((later.mid * image.mid).sum(axis=1)) + error.sum(axis=1)
                sums += np.sqrt(2.0**each * energy[0])
        return _grouped(total.reshape(self.count, system.terms, -1).swapaxes(0, 1)) * UPWARD

    def _levels(self, first: int) -> Iterator[int]:
        """Up to one at which the power of F is negligible, or else `_LAST_LEVEL`."""
        for level in range(first, _LAST_LEVEL):
            yield level
            norm = self.system.transition(1 << level).size.sum(axis=(0, 2)).max()
            if norm < 1e-12:
                return
            if not norm < 1e30:
                break
        yield _LAST_LEVEL


class Outlook:
    """Some signals in the next `samples`, from a state, for any intervals of the inputs.

    `known` is as for `LinearSystem.advanced`.
    """

    def __init__(self, responses: Responses, state: Zonotope, samples: int, known: Floats) -> None:
        responses.extend(level_of(max(samples - 1, 1)))
        self._responses, self._state, self.samples = responses, state, samples
        rows, size = slice(samples * responses.count), responses.system.size
        values = product(responses.free[:, rows], state.values)
        responses.system.meter(80 + values.size * (3 * size + 10) / _FLOPS)
        self._centre = values[..., 0].copy()
        self.error = (
            responses.slack[rows, :size] @ state.sizes + responses.sizes[rows] @ state.error
        )
        for i in np.flatnonzero(known.any(axis=0)):
            signal, pulses = known[:samples, i], responses.pulses[:, :samples, :, i]
            added = np.apply_along_axis(np.convolve, 1, pulses, signal)[:, :samples]
            self._centre += added.reshape(len(added), -1)
            errors = product_roundoff(samples) * responses.sums[:, rows, i].sum(axis=0)
            self.error += (responses.pulse_errors[rows, i] + errors) * np.abs(signal).max()
        values[..., 0] = 0
        self._spread = _grouped(np.abs(values, out=values) @ np.ones(values.shape[2]))
        self._spread[1] += self.error + FEW_ROUNDOFFS * np.abs(self._centre).sum(axis=0)
        self._tail: tuple[Floats, Floats, Floats] | None = None
        self.fading = np.zeros(responses.count)  # how far the centre may move after `samples`

    def extend_for_ever(self, centre: Floats) -> bool:
        """Let the last sample, which must be number 2^k, stand for all later ones.

        A signal moves on from there by at most the sum of its changes. Those are the response to
        the first change of the state, with the inputs at `centre`, and to the inputs' distance
        from that. Returns false if no bound is found.
        """
        system = self._responses.system
        values = with_inputs(self._state.without_error(), centre).values
        start, step = IntervalMatrix(values, 0 * values), system.power(1)[:, : system.size]
        changes = step @ start - start[:, : system.size]
        columns = IntervalMatrix.joined([step[..., system.size :], changes], 2)
        norms = self._responses.tail_norms(level_of(self.samples - 1), columns)
        if norms is None:
            return False
        self._tail = centre, norms[..., : len(centre)], norms[..., len(centre) :].sum(axis=2)
        self.fading = norms[..., len(centre)].sum(axis=0)
        return True

    def ranges(self, inputs: Intervals, samples: int) -> SignalRanges:
        responses, centre, radius = self._responses, inputs.centre, inputs.radius
        rows, shape = slice(samples * responses.count), (-1, samples, responses.count)
        responses.system.meter(60 + rows.stop / 15)
        spread = self._spread[:, rows] + responses.sums[:, rows] @ radius
        spread[1] += responses.slack[rows, responses.system.size :] @ np.abs(centre)
        spread = spread.reshape(shape)
        if self._tail:
            start, gains, changes = self._tail
            spread[:, -1] += gains @ (radius + np.abs(centre - start)) + changes
        found = self._centre[:, rows] + responses.steps[:, rows] @ centre
        centre = found.reshape(shape)
        varying = (np.abs(centre[1:]).sum(axis=0) + spread[1]) * UPWARD
        radius = (spread[0] + varying + FEW_ROUNDOFFS * np.abs(centre[0])) * UPWARD
        return SignalRanges(centre[0] - radius, centre[0] + radius, varying)
