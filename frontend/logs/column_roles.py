"""Which columns of a log are its time, its input and its output, and in which units."""

from __future__ import annotations

import re

import numpy as np

from ...designer.errors import InputError
from .numbers_and_times import SWITCHES, CellError, Vector, is_timestamp, is_value, numbers
from .table_reader import LogTable

ColumnKey = str | int | None

_SPELLINGS = {
    1e-9: "ns nanos nanosecond",
    1e-6: "us µs μs usec micros microsecond",
    1e-3: "ms msec millis millisec millisecond",
    1.0: "s sec second seg segundo sek sekunden seconde",
    60.0: "min minute minuten minuto",
    3600.0: "h hr hour",
    86400.0: "d day",
}
_SECONDS = {word: size for size, words in _SPELLINGS.items() for word in words.split()}
_TIME = {
    "t",
    "time",
    "timestamp",
    "datetime",
    "date",
    "elapsed",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
}
_COUNTER = {"", "index", "idx", "id", "row", "no", "nr", "n", "k", "i", "sample", "unnamed"}
_ROLES = {
    "input": {"u", "input", "mv", "op", "co", "pwm", "duty"},
    "output": {"y", "output", "pv", "measurement"},
}
_BRACKETS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def unit_of(name: str) -> str:
    match = _BRACKETS.search(name)
    return match[1].strip() if match else ""


def seconds_per(name: str) -> float | None:
    """Seconds per unit, for a name such as "Time (ms)" or "millis"; None if it has no unit."""
    for word in reversed(_words(unit_of(name)) or _words(name)):
        word = word.removeprefix("time") if word != "times" else ""
        if size := _SECONDS.get(word) or (len(word) > 2 and _SECONDS.get(word.removesuffix("s"))):
            return size
    return None


def label(table: LogTable, column: int) -> str:
    return (table.names[column] if table.names else "") or f"column {column + 1}"


def _column_error(table: LogTable, cause: str) -> InputError:
    shown = table.names or [f"starting at {cell}" for cell in table.sample[0]]
    listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(shown[:40], 1))
    return InputError(f"{table.path}: {cause}. The columns are {listed}")


def _find(table: LogTable, option: str, choice: str | int) -> int:
    text = str(choice).strip()
    if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= table.width:
        return int(text) - 1
    for key in (str, str.casefold, lambda n: re.sub(r"[\W_]", "", _BRACKETS.sub("", n)).casefold()):
        found = [i for i, name in enumerate(table.names) if key(name) == key(text)]
        if len(found) > 1:
            raise _column_error(
                table, f"--{option}: several columns are named {text!r}; give a number"
            )
        if found:
            return found[0]
    raise _column_error(table, f"--{option}: there is no column {text!r}")


def _cells(table: LogTable, column: int) -> list[str]:
    return [row[column] for row in table.sample if column < len(row) and is_value(row[column])]


def _is_switch(table: LogTable, column: int) -> bool:
    return any(row[column].lower() in SWITCHES for row in table.sample if column < len(row))


def _steps(table: LogTable, column: int) -> Vector:
    try:
        return np.diff(numbers(_cells(table, column), table.decimal or ","))
    except CellError:
        return np.zeros(0)


def _is_clock(table: LogTable, column: int) -> bool:
    """Whether the column holds timestamps, or changes in one direction by nearly even steps."""
    if any(map(is_timestamp, _cells(table, column)[:1])):
        return True
    steps = _steps(table, column)
    moves = steps[steps != 0]
    return (
        len(moves) > 1 + len(steps) / 50
        and np.mean(abs(moves / _upper_median(moves) - 1) < 0.6) > 0.8
    )


def _upper_median(values: Vector) -> float:
    return float(np.sort(values)[len(values) // 2])


def _is_counter(table: LogTable, column: int) -> bool:
    """Whether the column only numbers the rows."""
    named = not table.names or set(_words(table.names[column])) <= _COUNTER
    steps = _steps(table, column)
    return named and len(steps) > 0 and bool(np.mean(steps == 1) > 0.9)


def _guess_time(table: LogTable, free: list[int]) -> int:
    if table.names:
        first = int(_is_counter(table, 0))
        named = [i for i in free if _TIME & set(_words(_BRACKETS.sub("", table.names[i])))]
        named += [i for i in free if table.names[i].lower().startswith("time")]
        # "T" may be a temperature, so only the word "time" is trusted without seeing the values.
        found = [i for i in named if _is_clock(table, i) or "time" in _words(table.names[i])]
        found = found or [i for i in named if i == 0 and table.names[0] == "t"]
        clocks = [i for i in free if _is_clock(table, i) and not _is_counter(table, i)]
        found = found or [i for i in clocks if seconds_per(table.names[i])] or clocks[:1]
        found = [i for i in found if i in named or i == first or seconds_per(table.names[i])]
    else:
        found = [i for i in free if i <= 1 and _is_clock(table, i)]
        found = found[1:] if len(found) > 1 and _is_counter(table, 0) else found
    if not found:
        raise _column_error(
            table, "no column looks like time; name it with --time, or give --sample-time"
        )
    return found[0]


def choose_columns(
    table: LogTable, time: ColumnKey, input: ColumnKey, output: ColumnKey, timed: bool
) -> dict[str, int]:
    """The column index of each role. A role that is not given is guessed only if unambiguous."""
    given = {"time": time, "input": input, "output": output}
    found = {role: _find(table, role, c) for role, c in given.items() if c is not None}
    if len(set(found.values())) < len(found):
        raise _column_error(table, "time, input and output must be different columns")

    def free() -> list[int]:
        filled = (i for i in range(table.width) if _cells(table, i) or _is_switch(table, i))
        return [i for i in filled if i not in found.values()]

    if timed and time is None:
        found["time"] = _guess_time(table, free())
    for role, names in _ROLES.items():
        bare = {i: _BRACKETS.sub("", table.names[i]).lower() for i in free() if table.names}
        matches = [i for i, name in bare.items() if name in names]
        if role not in found and len(matches) == 1:
            found[role] = matches[0]
    missing = [role for role in _ROLES if role not in found]
    left = [i for i in free() if not _is_counter(table, i)]
    if len(left) == len(missing) and (len(missing) == 1 or (timed and not table.names)):
        found.update(zip(missing, left, strict=True))
    elif len(left) < len(missing):
        raise _column_error(table, f"no column of numbers is left for the {missing[-1]}")
    elif missing:
        raise _column_error(table, f"choose columns with {' and '.join(f'--{m}' for m in missing)}")
    return found
