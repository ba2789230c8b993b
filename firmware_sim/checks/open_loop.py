"""Open-loop calls that reach every coefficient, clamp and fault path of a controller."""

from __future__ import annotations

import numpy as np

from ...codegen.structure.implementation import Implementation
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.response_bounds import invert
from ..calls import INIT, PRESET, START, STEP, Calls


def open_loop_calls(implementation: Implementation, length: int = 64, seed: int = 0) -> Calls:
    """About 30 stretches of `length` steps; the same for the same arguments."""
    random = np.random.default_rng(seed)
    scaling, kind = implementation.scaling, implementation.format
    low, high, limit = float(scaling.u_min), float(scaling.u_max), float(scaling.input_limit)
    top = float(np.finfo(kind.name).max) if kind.is_float else 2.0 ** (kind.bits - 1) - 1
    bottom = -top - (not kind.is_float)
    usable = limit * (1 - 2.0**-20) if kind.is_float else limit - 1
    everyday = limit / 2**17 if kind.is_float else limit / 4
    middle, span = (low + high) / 2, high - low
    error = implementation.polynomial("error")
    gain = float(error.l1() + implementation.polynomial("reference").l1()) or 1.0
    rows: list[Floats] = []

    def call(what: int, r: float = 0, y: float = 0, u: float = 0) -> None:
        rows.append(np.array([[what, r, y, u]], dtype=float))

    def run(r: Floats | float, y: Floats | float) -> None:
        rows.append(np.column_stack(np.broadcast_arrays(STEP, r, y, np.zeros(length))))

    def jitter(size: float) -> Floats:
        return random.uniform(-1, 1, length) * (size if kind.is_float else max(size, 1.5))

    call(INIT)
    run(float(scaling.y_rest), float(scaling.y_rest) + jitter(0))
    for share in (1 / 512, 1 / 64, 1 / 8, 1, 8):  # From well inside the clamp to far beyond it.
        size = min(share * span / gain, everyday)
        for level in (0.0, random.uniform(-1, 1) * everyday):
            call(PRESET, level, level + jitter(size)[0], middle + span * random.uniform(-0.2, 0.2))
            run(level + jitter(size), level + jitter(size))
    for u, push in ((low, -1), (high, 1), (bottom, 1), (top, -1)):  # Onto and off each limit.
        call(PRESET, 0, 0, u)
        run(0.0, push * np.linspace(-1, 1, length) * min(span / gain, everyday) + jitter(0))
    # The inputs that drive the accumulators furthest.
    worst = np.sign(invert(implementation.observer).impulse(error).samples(length))[::-1]
    for sign in (1, -1):
        call(PRESET, sign * usable, -sign * usable, low if sign > 0 else high)
        run(-sign * usable, sign * usable)
        run(sign * worst * usable, -sign * worst * usable)
    call(INIT)
    edges = [bottom, top, -limit - 1, -limit, -usable, usable, limit, 0, 1, -1]
    if kind.is_float:
        edges += [np.nan, np.inf, -np.inf, float(kind.tiny) / 4]
    run(random.choice(edges, length), random.choice(edges, length))
    run(jitter(min(top, 2 * limit)), jitter(min(top, 2 * limit)))
    for _ in range(length // 4):
        call(PRESET, *random.choice(edges, 3))
        call(STEP, *random.choice(edges, 2))
    if kind.is_float:  # A fault among small signals, where any trace of it would show.
        call(PRESET, 0, 0, middle)
        small = jitter(min(span / gain / 64, everyday))
        run(0.0, np.where(np.arange(length) % 5 == 2, random.choice(edges[-4:-1], length), small))
    if implementation.has_start:
        level, size = random.uniform(-1, 1) * everyday, min(span / gain / 8, everyday)
        for first in (level, *edges[-4:-2]):  # For floats, the last two are faulty.
            call(START, 0, first)
            call(STEP, level, first)
            for y in level + jitter(size)[: length // 4]:
                call(STEP, level, y)
    table = np.concatenate(rows)
    if not kind.is_float:
        table = table.round().clip(bottom, top)
    return table.astype(kind.name)
