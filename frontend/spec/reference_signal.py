"""Read a spec's `command`: the reference signal that the loop should follow."""

from __future__ import annotations

import re

from ...designer.errors import InputError, under_key
from ...designer.models.reference_signal import STEP, Command
from .expression import parse
from .load import Spec

_SINE = re.compile(r"sin(?:e|usoid)?\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?)\s*(k?)hz")
_USAGE = 'write "step", "ramp", "sine 5 Hz", or a transform in z or q such as "z/(z-0.9)"'


def read_command(spec: Spec) -> Command:
    """The spec's reference signal at unit size: a ramp of 1 per second, a sine of amplitude 1."""
    written, h = spec.tables.design.command.strip(), spec.tables.sample_time
    text = written.lower()
    with under_key("design.command"):
        if text in ("step", "ramp"):
            return STEP if text == "step" else Command.ramp(h)
        # In lower case, millihertz and megahertz would look the same; neither is accepted.
        if match := _SINE.fullmatch(text):
            return Command.sine(float(match[1]) * (1000 if match[2] else 1) * h)
        if re.search(r"[a-z]{2}|s", text):
            raise InputError(f"{written!r} is not understood; {_USAGE}")
        transform = parse(text, None if re.search("[zq]", text) else "q")
        num, den = transform.num, transform.den
        order = max(num.degree, den.degree)
        if transform.variable == "z":
            num, den = num.mirrored(order), den.mirrored(order)
        return Command(num, den)
