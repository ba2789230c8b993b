"""Choices that change the text of the C, and never the numbers that it computes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...designer.errors import InputError

TARGETS = ("cortex-m0plus", "cortex-m4f", "rv32imc", "avr")
NARROW_TARGETS = ("cortex-m0plus", "avr")  # They have no instruction for a 64-bit product.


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


_KEYWORDS = """
    auto break case char const continue default do double else enum extern float for goto if inline
    int long register restrict return short signed sizeof static struct switch typedef union
    unsigned void volatile while
"""


# NAME.h on the include path would hide these.
_HEADERS = """
    assert complex ctype errno features fenv inttypes iso646 limits locale math setjmp signal stdarg
    stdbool stddef stdint stdio stdlib string tgmath time wchar wctype
"""


# What a further argument must not be called: the words of C++, common macros, the C's own names.
_TAKEN = f"""{_KEYWORDS}
    alignas alignof and asm bitand bitor bool catch class compl complex concept constexpr decltype
    delete errno explicit export false friend imaginary linux mutable namespace new noexcept not
    nullptr operator or private protected public requires template this throw true try typeid
    typename typeof unix using virtual xor
    add cut e e_phase held k last move moved ref s slewed sum total v w y_phase
"""


def argument_names(name: str, labels: Sequence[str]) -> list[str]:
    """The further inputs' names in C: their own, unless that could clash with another."""
    found = list[str]()
    for label in labels:
        clashes = label in _TAKEN.split() or label.lower().startswith(f"{name.lower()}_")
        if clashes or re.fullmatch(r"x\d|.*_t|[A-Z][A-Z\d_]*", label):
            while label in (*labels, *found):
                label += "_in"
        found.append(label)
    return found


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name) or name in _KEYWORDS.split():
        raise InputError(
            f"{name!r} is not a usable C identifier; start with a letter, use at most 64 ASCII "
            "letters, digits and underscores, and avoid keywords",
            "name",
        )
    if name.lower() in _HEADERS.split():
        raise InputError(f"{name}.h would hide a standard C header; choose another name", "name")
    return name
