"""Which columns of a log are its time, its input and its output, and in which units."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from statistics import median_high

import numpy as np

from ...designer.errors import InputError
from .log_table import LogTable
from .numbers_and_times import SWITCHES, CellError, Vector, is_timestamp, is_value, numbers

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
_SECONDS = {word: size for size, text in _SPELLINGS.items() for word in text.split()}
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
_COUNTER |= {"x", "sequence"}
_AXES = {"x", "x_value", "x-axis", "tout"}  # what instruments and Simulink call time
_ROLES = {
    "input": {"u", "input", "mv", "op", "co", "pwm", "duty"},
    "output": {"y", "output", "pv", "measurement"},
    "setpoint": {"r", "sp", "sv", "set", "setpoint", "ref", "reference", "target"},
}
_SETPOINT = re.compile(r"setpoint|target|^sp\d")
_MEASURED = {"temp", "temperature"}  # the output, among the many keys of a section
_OTHER_UNITS = {"ohm", "hz", "khz", "v", "volt", "a", "deg", "mm", "rpm", "frequency", "voltage"}
_BRACKETS = re.compile(r"\s*[(\[]([^)\]]*)[)\]]\s*$")


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def unit_of(name: str) -> str:
    match = _BRACKETS.search(name)
    return match[1].strip() if match else ""


def seconds_per(name: str) -> float | None:
    """Seconds per unit, for a name such as "Time (ms)" or "millis"; None if it has no unit."""
    for word in reversed(words(unit_of(name)) or words(name)):
        word = word.removeprefix("time") if word != "times" else ""
        if size := _SECONDS.get(word) or (len(word) > 2 and _SECONDS.get(word.removesuffix("s"))):
            return size
    return None


def is_time(name: str) -> bool:
    return bool(_TIME & set(words(_BRACKETS.sub("", name)))) or name.lower().startswith("time")


def label(table: LogTable, column: int) -> str:
    return (table.names[column] if table.names else "") or f"column {column + 1}"


def column_error(table: LogTable, cause: str) -> InputError:
    shown = table.names or [f"starting at {cell}" for cell in table.sample[0]]
    listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(shown[:80], 1))
    return InputError(f"{table.path}: {cause}. The columns are {listed}")


def _bare(name: str) -> str:
    return re.sub(r"[^\w@]|_", "", _BRACKETS.sub("", name)).casefold()


def _key(name: str) -> str:
    """A name without its section, as "temp" of "extruder.temp"."""
    return _bare(_BRACKETS.sub("", name).rpartition(".")[2])


def _section(name: str) -> str:
    return _BRACKETS.sub("", name).rpartition(".")[0]


def find(table: LogTable, option: str, choice: str | int) -> int:
    text = str(choice).strip()
    if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= table.width:
        return int(text) - 1
    ways: list[tuple[Callable[[str], str], Callable[[str], str]]]
    ways = [(str, str), (str.casefold, str.casefold), (_bare, _bare), (_key, _bare)]
    for of_name, of_text in ways:
        found = [i for i, name in enumerate(table.names) if of_name(name) == of_text(text)]
        if len(found) > 1:
            raise column_error(
                table,
                f"--{option}: several columns are named {text!r}; give a number or a full name",
            )
        if found:
            return found[0]
    raise column_error(table, f"--{option}: there is no column {text!r}")


def cells(table: LogTable, column: int) -> list[str]:
    return [row[column] for row in table.sample if column < len(row) and is_value(row[column])]


def _is_switch(table: LogTable, column: int) -> bool:
    return any(row[column].lower() in SWITCHES for row in table.sample if column < len(row))


def _steps(table: LogTable, column: int) -> Vector:
    try:
        return np.diff(numbers(cells(table, column), table.decimal or ","))
    except CellError:
        return np.zeros(0)


def _is_clock(table: LogTable, column: int) -> bool:
    """Whether the column holds timestamps, or changes in one direction by nearly even steps."""
    if any(map(is_timestamp, cells(table, column)[:1])):
        return True
    steps = _steps(table, column)
    moves = steps[steps != 0]
    if len(moves) <= 1 + len(steps) / 50:
        return False
    return bool(np.mean(abs(moves / median_high(moves) - 1) < 0.6) > 0.8)


def _is_counter(table: LogTable, column: int) -> bool:
    """Whether the column only numbers the rows."""
    named = not table.names or set(words(table.names[column])) <= _COUNTER
    steps = _steps(table, column)
    return named and len(steps) > 0 and bool(np.mean(steps == 1) > 0.9)


def _guess_time(table: LogTable, free: list[int], warnings: list[str]) -> int | None:
    if not table.names:
        found = [i for i in free if i <= 1 and _is_clock(table, i)]
        return next(iter(found[1:] if len(found) > 1 and _is_counter(table, 0) else found), None)
    names = table.names
    named = [i for i in free if is_time(names[i])]
    clocks = [i for i in free if _is_clock(table, i) and not _is_counter(table, i)]
    # "T" may be a temperature, so only the word "time" is trusted without seeing the values.
    found = [i for i in named if _is_clock(table, i) or "time" in words(names[i])]
    found += [i for i in named if i == 0 and names[0] == "t"]
    found += [i for i in clocks if seconds_per(names[i]) or names[i].lower() in _AXES]
    found += [i for i in clocks if is_timestamp(cells(table, i)[0])]
    if found or (first := int(_is_counter(table, 0))) not in clocks or table.period:
        return next(iter(found), None)
    # A swept quantity rises too. One with a unit, or that stands still for some rows, is no clock.
    has_unit = unit_of(names[first]) or _OTHER_UNITS & set(words(names[first]))
    if has_unit or not _steps(table, first).all():
        return None
    warnings.append(
        f"{names[first]} is taken as time only because it rises evenly. If the log is a sweep of "
        "that quantity, the model is wrong; otherwise say so with --time"
    )
    return first


def filled(table: LogTable) -> list[int]:
    """The columns that hold values."""
    return [i for i in range(table.width) if cells(table, i) or _is_switch(table, i)]


def time_column(table: LogTable, free: list[int], warnings: list[str]) -> int | None:
    """The column of time; None if there is none, or it only counts rows of a stated period."""
    found = _guess_time(table, free, warnings)
    return None if table.period and found is not None and _is_counter(table, found) else found


def signal_columns(table: LogTable) -> list[int]:
    """The columns that hold neither time nor the row's number."""
    if len(filled(table)) == 1:
        return filled(table)
    time = time_column(table, filled(table), [])
    return [i for i in filled(table) if i != time and not _is_counter(table, i)]


def choose_columns(
    table: LogTable, given: Mapping[str, ColumnKey], timed: bool, warnings: list[str]
) -> dict[str, int]:
    """The column of each role. A role that is not given is guessed only if that is unambiguous."""
    found = {role: find(table, role.split()[0], c) for role, c in given.items() if c is not None}
    if len(set(found.values())) < len(found):
        raise column_error(table, "time, input, output and the others must be different columns")
    columns, names = filled(table), table.names

    def free() -> list[int]:
        return [i for i in columns if i not in found.values()]

    if timed and "time" not in found:
        if (time := time_column(table, free(), warnings)) is not None:
            found["time"] = time
        elif not table.period:
            raise column_error(
                table, "no column looks like time; name it with --time, or give --sample-time"
            )
    for role, keys in _ROLES.items() if names else ():
        sections = {_section(names[found[x]]) for x in _ROLES if x in found} - {""}
        keys = keys | (_MEASURED if sections and role == "output" else set())
        matches = [i for i in free() if _key(names[i]) in keys]
        if role == "setpoint":
            matches += [i for i in free() if _SETPOINT.search(_key(names[i]))]
        matches = [i for i in set(matches) if not sections or _section(names[i]) in sections]
        if role not in found and len(matches) == 1:
            found[role] = matches[0]
    missing = [role for role in ("input", "output") if role not in found]
    left = [i for i in free() if not _is_counter(table, i)]
    left = [i for i in left if not is_timestamp(next(iter(cells(table, i)), ""))]
    if missing == ["input"] and not left and "setpoint" in found and given["setpoint"] is None:
        left = [found.pop("setpoint")]
        warnings.append(
            f"the input {names[left[0]]} looks like a setpoint. If it is one, the model is that of "
            "the closed loop and not of the plant; log the actuator"
        )
    in_order = table.in_order or (timed and not names)
    if len(left) == len(missing) and (len(missing) == 1 or in_order):
        found.update(zip(missing, left, strict=True))
    elif len(left) < len(missing):
        raise column_error(table, f"no column of numbers is left for the {missing[-1]}")
    elif missing:
        raise column_error(table, f"choose columns with {' and '.join(f'--{m}' for m in missing)}")
    return found
