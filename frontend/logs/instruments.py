"""What oscilloscopes, serial monitors and LTspice put around or into a table."""

from __future__ import annotations

import re
from collections.abc import Iterator

from .log_table import LOOK_AHEAD, Row, trimmed
from .numbers_and_times import CLOCK, NUMBER, is_value

_PERIOD = re.compile(
    r"[#%\s]*(?:\w+\.)?(?:(?:x[ _]?|time[ _]?)?inc(?:rement)?|tinc|t?interval|ts|dt|delta[ _]?[xt]|"
    r"(?:sampl(?:e|ing)|time)[ _]?(?:interval|period)|(sampl(?:e|ing)[ _]?(?:rate|frequency)|fs))"
    r"\s*(?:[(\[]([^)\]]*)[)\]])?\s*(?:[:=]\s*(.*))?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(rf"(?:CH\d:)?\s*({NUMBER})\s*([a-zA-Zµμ/]*)")
_PREFIXED = re.compile(r"([nuµμmkKMG]?)(?i:s|sec|hz|sa?/s|sps)?")
_PREFIXES = {"n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "K": 3, "M": 6, "G": 9}
_STAMP = re.compile(rf"\s*(?:\[({CLOCK})\]|({CLOCK}) ?(?:->|>))\s*")


def _stated_period(key: re.Match[str], text: str) -> float | None:
    quantity = _QUANTITY.fullmatch(text.strip())
    if not (unit := quantity and _PREFIXED.fullmatch(quantity[2] or key[2] or "")):
        return None
    value = float(quantity[1].replace(",", ".")) * 10.0 ** _PREFIXES[unit[1]]
    return (1 / value if key[1] else value) if 1e-12 < value < 1e12 else None


def preamble(head: list[Row], rest: Iterator[Row]) -> tuple[float | None, list[Row], Iterator[Row]]:
    """The period that the first rows state, and the rows without settings beside the data.

    A value may follow its key in the same cell, in the next, or in the one below.
    """
    rows, period = [trimmed(cells) for _, cells in head], None
    if not rows:
        return None, head, rest
    data = max(rows[-3:], key=len)
    for i, cells in enumerate(rows[:100]):
        for j, key in enumerate(map(_PERIOD.fullmatch, cells)):
            if key and not period:
                below = rows[i + 1][j:] if i + 1 < len(rows) and j >= len(data) else []
                texts = key[3] or "", *cells[j + 1 : j + 2], *below[:1]
                period = next(filter(None, (_stated_period(key, text) for text in texts)), None)
                if period and j >= len(data):  # The settings are to the right of the header.
                    head[i : i + 2] = [(line, x[: len(data)]) for line, x in head[i : i + 2]]
    blank = next((j for j, cell in enumerate(data) if cell), 0)
    if period and blank > 1:  # They are to the left of the data.
        return period, [(n, x[blank:]) for n, x in head], ((n, x[blank:] or [""]) for n, x in rest)
    return period, head, rest


def monitor_stamps(lines: list[str]) -> tuple[list[str], list[str]]:
    """The time that a serial monitor has put before each line, if it has; and the lines without."""
    head = list(filter(str.strip, lines[:LOOK_AHEAD]))
    if 2 * sum(bool(_STAMP.match(line)) for line in head) <= len(head):
        return [], lines
    found = list(map(_STAMP.match, lines))
    rests = [line[x.end() :] if x else line for line, x in zip(lines, found, strict=True)]
    return [(x[1] or x[2]) if x else "" for x in found], rests


def stamped(rows: Iterator[Row], stamps: list[str]) -> Iterator[Row]:
    """The rows with the stamps as a first column, if there are any."""
    if not stamps:
        return rows
    return (
        (line, [stamps[line - 1] if any(map(is_value, cells)) else "received", *cells])
        for line, cells in rows
        if "".join(cells).strip()
    )


def ltspice_lines(lines: list[str]) -> list[str]:
    """An AC analysis has each trace as (…dB,…°) or as re,im in one cell. Make those two cells."""
    first, *traces = lines[0].split("\t")
    if first != "Freq." or not any("," in line for line in lines[1:4]):
        return lines
    polar = any("dB," in line for line in lines[1:4])
    parts = ("gain (dB)", "phase (deg)") if polar else ("real", "imaginary")
    header = "\t".join(["frequency (Hz)", *(f"{x} {part}" for x in traces for part in parts)])
    rows = (re.sub(r"[^-+.\deE,\t]", "", x) if x[:1].isdigit() else "" for x in lines[1:])
    return [header, *(row.replace(",", "\t") for row in rows)]
