"""Choices that change the text of the C, and never the numbers that it computes."""

from __future__ import annotations

from dataclasses import dataclass

from ..designer.errors import InputError

TARGETS = ("cortex-m0plus", "cortex-m4f", "rv32imc", "avr")


@dataclass(frozen=True)
class Options:
    target: str | None = None  # add code tuned for it, behind feature tests
    split: bool = False  # add _output and _update, the two halves of _step


PORTABLE = Options()


def check_target(target: str, format_name: str) -> None:
    if target not in TARGETS:
        raise InputError(f"{target!r} is not one of {', '.join(TARGETS)}", "code.target")
    if (target, format_name) == ("avr", "float64"):
        raise InputError(
            'a double has 32 bits on avr, so it has no float64; use format = "float32"',
            "code.format",
        )
