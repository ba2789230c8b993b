"""Open-loop calls that reach every coefficient, clamp and fault path of a controller."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ..codegen.structure.implementation import Code, Operand
from ..designer.polynomials.poly import Floats
from ..designer.polynomials.response_bounds import invert
from .calls import INIT, PRESET, RANGE, START, STEP, Calls, floats, table


def open_loop_calls(implementation: Code, length: int = 64, seed: int = 0) -> Calls:
    """About 30 stretches of `length` steps; the same for the same arguments."""
    program, random = implementation.program, np.random.default_rng(seed)
    scaling, kind = program.scaling, program.format
    low, high = (floats(scaling.inputs, end) for end in ("low", "high"))
    limit = floats(scaling.readings, "limit")
    rest = np.array([float(scaling.resting(x)) for x in scaling.readings])
    outputs, p, m, middle = len(scaling.outputs), len(limit), len(low), (low + high) / 2
    top = float(np.finfo(kind.name).max) if kind.is_float else 2.0 ** (kind.bits - 1) - 1
    bottom = -top - (not kind.is_float)
    usable = limit * (1 - 2.0**-20) if kind.is_float else limit - 1
    everyday = limit / 2**17 if kind.is_float else limit / 4
    if turn := float(scaling.outputs[0].turn):
        everyday[0] = turn / 2
    drives = [
        Operand("error", j) if j < outputs else Operand("further", j - outputs) for j in range(p)
    ]
    units = floats(scaling.readings, "lsb") / floats(scaling.readings, "unit")
    gains = units * [
        [
            sum(
                float(c.polynomial(x).l1())
                for x in [drive, Operand("reference", j)][: 1 + (j < outputs)]
            )
            for j, drive in enumerate(drives)
        ]
        for c in program.channels
    ]
    # The change of each reading that takes some u through its whole range.
    reach = ((high - low)[:, None] / (gains + 1e-100)).min(axis=0)
    blocks: list[Floats] = []

    def call(
        what: int, r: ArrayLike = 0, y: ArrayLike = 0, u: ArrayLike = 0, count: int = 1
    ) -> None:
        r, y, u = (
            np.broadcast_to(x, (count, n)).astype(float) for x, n in ((r, p), (y, p), (u, m))
        )
        blocks.append(table(what, r[:, :outputs], y, u))

    def run(r: ArrayLike, y: ArrayLike) -> None:
        call(STEP, r, y, count=length)

    def jitter(size: Floats) -> Floats:
        return random.uniform(-1, 1, (length, p)) * (size if kind.is_float else size.clip(1.5))

    call(INIT)
    run(rest, rest + jitter(0 * rest))
    for fraction in (1 / 512, 1 / 64, 1 / 8, 1, 8):  # From well inside the clamp to far beyond it.
        size = np.minimum(fraction * reach, everyday)
        for level in (0.0, random.uniform(-1, 1, p) * everyday):
            u = middle + (high - low) * random.uniform(-0.2, 0.2, m)
            call(PRESET, level, level + jitter(size)[0], u)
            run(level + jitter(size), level + jitter(size))
    ramp = np.linspace(-1, 1, length)[:, None] * np.minimum(reach, everyday)
    for end, push in ((low, -1), (high, 1), (bottom, 1), (top, -1)):  # Onto and off each limit.
        call(PRESET, 0, 0, end)
        run(0, push * ramp + jitter(0 * rest))
    for channel, sign in product(program.channels, (1, -1)):  # What drives the sums furthest.
        pulses = [
            invert(channel.observer).impulse(channel.polynomial(x)).samples(length) for x in drives
        ]
        worst = np.sign(pulses).T[::-1]
        call(PRESET, sign * usable, -sign * usable, low if sign > 0 else high)
        run(-sign * usable, sign * usable)
        run(sign * worst * usable, -sign * worst * usable)
    faulty = [np.nan, np.inf, -np.inf] if kind.is_float else [bottom, top]
    values: list[ArrayLike] = [bottom, top, -limit - 1, -limit, -usable, usable, limit, 0, 1, -1]
    values += [float(kind.tiny) / 4, *faulty]
    edges = np.array([np.broadcast_to(x, p) for x in values])

    def edge(count: int = 1) -> Floats:
        return np.take_along_axis(edges, random.integers(len(edges), size=(count, p)), axis=0)

    call(INIT)
    run(edge(length), edge(length))
    run(jitter((2 * limit).clip(max=top)), jitter((2 * limit).clip(max=top)))
    for _ in range(length // 4):
        call(PRESET, edge(), edge(), random.choice(edges[:, 0], m))
        call(STEP, edge(), edge())
    small = np.minimum(reach / 64, everyday)
    if kind.is_float:  # A fault among small signals, where any trace of it would show.
        call(PRESET, 0, 0, middle)
        y, at = jitter(small), np.arange(2, length, 5)
        y[at, at % p] = random.choice(faulty, len(at))
        run(0, y)
    level = random.uniform(-1, 1, p) * everyday
    for first in (level, *np.array(faulty[:2])) if program.has_start else ():
        call(START, 0, first)
        call(STEP, level, first)
        call(STEP, level, level + jitter(8 * small)[: length // 4], count=length // 4)
    if profile := scaling.outputs[0].profile:  # Moves that end, and moves that are cut short.
        top_speed, *change = (float(x) / units[0] for x in profile.changes)
        distance = min([top_speed * length / 2, *(x * length**2 / 8 for x in change)])
        call(PRESET, 0, 0, middle)
        for r in np.minimum(distance, everyday) * np.array([[0.3], [-1], [1], [0.1], [0.1]]):
            run(r, jitter(small))
    for speed in (small[0] / 8, -turn / 7) if turn else ():  # Over the end of a turn, both ways.
        end, angles = float(scaling.outputs[0].lowest), jitter(small)
        angles[:, 0] = end + (speed * (np.arange(length) - length // 2)) % turn
        call(PRESET, angles[0], angles[0], middle)
        run(angles, np.roll(angles, 2, axis=0))
    if scaling.variable:  # Narrow, crossed, beyond the range and faulty, each on and off a limit.
        ends = [*(low + (high - low) * np.array([0.1, 0.45, 0.55, 0.9, -0.2, 1.2])), *faulty]
        call(PRESET, 0, 0, middle)
        for i, limits in enumerate(random.permutation(list(product(ends, ends)))[: 2 * length]):
            call(RANGE, *limits)
            call(STEP, 0, (edge() if i % 4 == 3 else jitter(np.minimum(reach, everyday))[:1]))
            if i % 8 == 5:
                call(PRESET, 0, 0, random.choice(ends))
        call(INIT)
    calls = np.concatenate(blocks)
    return (calls if kind.is_float else calls.round().clip(bottom, top)).astype(kind.name)
