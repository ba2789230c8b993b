"""Parse numbers and timestamps in the notations that people and spreadsheets use."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from datetime import date
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

_MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "null", "none", "ovf"}
_MISSING |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
SWITCHES = {"true": 1.0, "on": 1.0, "high": 1.0, "false": 0.0, "off": 0.0, "low": 0.0}
_PLAIN = str.maketrans({"−": "-", "–": "-", "'": "", "’": "", "\xa0": "", "\u202f": ""})
_PLAIN |= {ord(wide): plain for wide, plain in zip("．，－＋", ".,-+", strict=True)}
_SPACED = re.compile(r"[-+]?\d{1,3}( \d{3})+([.,]\d+)?")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d{3})*([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (".,", ",.")
}
DATE = r"\d{1,4}[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{1,4}"
NUMBER = r"[-+]?(?:\d+(?:[.,]\d+|\.)?|\.\d+)(?:[eE][-+]?\d+)?"
CLOCK = rf"(?:{DATE}[T ])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_NAMED_DATE = r"\d\d? [A-Za-z]{3,9}\.?,? \d{4}|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
_TIMESTAMP = re.compile(
    rf"(?:({DATE}|{_NAMED_DATE})(?:[T_]|,? +))?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+)|:(\d{{3}}))?"
    r" ?(?:([AaPp])\.?[Mm]\.?)? ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class CellError(ValueError):
    """Cell `index` of a column cannot be read."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def _plain(cell: str) -> str:
    cell = cell.strip().translate(_PLAIN).removesuffix("%").rstrip()
    return cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_timestamp(cell: str) -> bool:
    return bool(_TIMESTAMP.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether the cell holds a number or a time, and not a label."""
    return len(cell) < 64 and (bool(_NUMBER.fullmatch(_plain(cell))) or is_timestamp(cell))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first unambiguous number, or None. 1,234 and 1.234 are ambiguous."""
    for cell in map(_plain, cells):
        marks = [character for character in cell if character in ".,"]
        if not marks or not _NUMBER.fullmatch(cell):
            continue
        if marks.count(marks[-1]) > 1:
            return "." if marks[-1] == "," else ","
        if len(marks) > 1 or not _GROUPED[marks[0]].fullmatch(cell):
            return marks[-1]
    return None


def number(cell: str, mark: str | None) -> float:
    """The cell's value, with `mark` as the decimal mark; NaN for a missing value such as "NA"."""
    text = _plain(cell)
    if is_missing(text):
        return math.nan
    if text.lower() in SWITCHES:
        return SWITCHES[text.lower()]
    group = "." if mark == "," else ","
    if _GROUPED[group].fullmatch(text):
        if mark is None:
            raise ValueError(
                "may have a decimal comma or a thousands separator; add --decimal comma or "
                "--decimal point"
            )
        text = text.replace(group, "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None


def numbers(cells: Sequence[str], mark: str | None) -> Vector:
    """A column's values. The file's decimal `mark` applies unless the column shows its own."""
    mark = decimal_mark(cells[:: 1 + len(cells) // 5000]) or mark
    if mark != ",":
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, cells), float, len(cells))
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        try:
            values[i] = number(cell, mark)
        except ValueError as error:
            raise CellError(i, str(error)) from None
    return values


@lru_cache(maxsize=256)
def _days(text: str) -> tuple[float, float]:
    """The date's ordinal, read day-first and month-first; NaN where that reading is invalid."""
    parts = re.findall(r"\d+|[A-Za-z]+", text)
    named = [part[:3].lower() for part in parts if part.isalpha()]
    fields = [int(part) for part in parts if part.isdigit()]
    if named:
        month = _MONTHS.index(named[0]) + 1 if named[0] in _MONTHS else 0
        readings = [(max(fields) if fields[0] > 31 else fields[1], month, fields[fields[0] > 31])]
    elif len(parts[0]) == 4:
        readings = [(fields[0], fields[1], fields[2])]
    else:
        readings = [(fields[2], fields[1], fields[0]), (fields[2], fields[0], fields[1])]
    days = []
    for year, month, day in readings:
        try:
            days.append(float(date(year + 2000 * (year < 100), month, day).toordinal()))
        except ValueError:
            days.append(math.nan)
    return days[0], days[-1]


def timestamps(cells: Sequence[str], last_field: float | None) -> Vector:
    """Dates and times of day, in seconds. a:b is min:s if `last_field` is 1, and h:min if 60."""
    clock, days = np.full(len(cells), np.nan), np.zeros((len(cells), 2))
    day_length = 86400
    for i, cell in enumerate(cells):
        match = _TIMESTAMP.fullmatch(cell.strip())
        if not match:
            if is_missing(cell):
                continue
            raise CellError(i, "is not a time; write it as 2024-03-31 14:05:09.5 or 14:05:09.5")
        day, first, second, third, fraction, millis, noon, sign, hours, minutes = match.groups()
        hour = int(first) % 12 + 12 * (noon in "Pp") if noon else int(first)
        part = float(f"0.{fraction or millis or 0}")
        if third or day or noon:
            clock[i] = 3600 * hour + 60 * int(second) + int(third or 0) + part
        elif fraction or last_field in (1, 60):
            unit = 60 if last_field == 60 else 1
            clock[i] = unit * (60 * hour + int(second) + part)
            day_length = 3600 if unit == 1 else 86400
        else:
            raise CellError(i, "may be minutes:seconds or hours:minutes; add --time-unit s or min")
        if sign:
            clock[i] -= int(sign + "1") * (3600 * int(hours) + 60 * int(minutes or 0))
        if day:
            days[i] = _days(day)
    seen = np.isfinite(clock)
    if not days[seen].all():  # A spreadsheet gives a date only to the times after midnight.
        clock[seen] = np.unwrap(clock[seen], period=day_length)  # Past midnight, or the hour.
        return clock
    # Day-first or month-first: the wrong one puts a month between days, so take the shorter span.
    spans = np.nan_to_num(np.ptp(days[seen], axis=0), nan=np.inf)
    chosen = days[:, np.argmin(spans)]
    if np.isnan(chosen).any():
        raise CellError(int(np.argmax(np.isnan(chosen))), "has no valid date")
    return np.asarray(clock + 86400 * (chosen - chosen[seen][0]))
