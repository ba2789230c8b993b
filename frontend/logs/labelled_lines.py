"""Make a table of lines such as `pwm:0,temp:22` or `Stats 5.1: bed: temp=22 pwm=0`."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

from .log_table import LOOK_AHEAD, LogTable
from .numbers_and_times import CLOCK, NUMBER, is_timestamp

_WORD = r"(?:[^\W\d]|@)[\w.@/-]{0,60}"
_PAIR = re.compile(
    rf"(?<![\w.])({_WORD}(?: {_WORD}){{0,2}}(?: \d)?(?: ?[(\[][^)\]]{{0,16}}[)\]])?)"
    r'"?\s*[:=]\s*"?'
    rf"({CLOCK}|{NUMBER}|(?i:nan|ovf|on|off|true|false)\b)"
    r"(?: ?(?:°[CF]?|%|[CFKVAW]|m[sVA]|s|rpm|RPM|Hz)(?=[\s,;]|$)(?!\s*[:=]))?"  # a unit
    rf"(?: /({NUMBER}))?"  # Marlin's target
)
_SECTION = re.compile(rf"({_WORD}):\s+$")
_LEAD = re.compile(rf"{CLOCK}|(?<![\w.]){NUMBER}")
_PLAIN = re.compile(r"[-+.\deE]+[\s,;|]+[-+.\d]")  # A row that starts with two numbers


def _pairs(line: str) -> dict[str, str]:
    """A line's values by name: section.key after `section:`, and "" for a leading time."""
    found, section, end = dict[str, str](), "", 0
    for pair in _PAIR.finditer(line):
        between = line[end : pair.start()]
        if not end and (lead := _LEAD.search(between)):
            found[""] = lead[0]
        section = f"{named[1]}." if (named := _SECTION.search(between)) else section
        name, end = section + pair[1].removeprefix("ok "), pair.end()
        while name in found:
            name += "'"
        found[name] = pair[2]
        if pair[3]:
            found[f"{name} setpoint"] = pair[3]
    return found


def labelled_table(path: Path, lines: list[str]) -> LogTable | None:
    """The table of the labelled lines; None unless they outnumber the plain rows."""
    # The stride is odd, so that it does not stay in step with labels that take turns.
    tried = lines[:: len(lines) // (4 * LOOK_AHEAD) | 1]
    plain = sum(bool(_PLAIN.match(line.strip()[:200])) for line in tried)
    counts = Counter(name for line in tried for name in _pairs(line[:400]) if name)
    most = max(counts.values(), default=0)
    if most < max(plain, 8):
        return None
    parsed = [(number, found) for number, line in enumerate(lines, 1) if (found := _pairs(line))]
    if lines[-1].strip() and parsed[-1][0] == len(lines):  # The last line may be cut off.
        del parsed[-1]
    counts = Counter(name for _, found in parsed for name in found)
    stamps = {found.get("") for _, found in parsed} - {None}
    most = max(count for name, count in counts.items() if name)
    usual = {name for name, count in counts.items() if name and 5 * count >= most}
    inside = [i for i, (_, found) in enumerate(parsed) if usual & found.keys()]
    # A key that is rare may be an event, unless it is among settings long before or after the data.
    parsed = parsed[max(inside[0] - 2, 0) : inside[-1] + 1]
    counts = Counter(name for _, found in parsed for name in found if name)
    timed = len(stamps) > 8 and 2 * sum("" in found for _, found in parsed) > len(inside)
    kept = {name for name, _ in counts.most_common(200)}
    names = [""] * timed + [name for name in counts if name in kept]
    places, rows = {name: i for i, name in enumerate(names)}, list[tuple[int, dict[int, str]]]()
    for number, found in parsed:
        cells = {places[name]: cell for name, cell in found.items() if name in places}
        if rows and not (cells.keys() - {places.get("")}) & rows[-1][1].keys():
            rows[-1][1].update(cells | rows[-1][1])  # A sample may take several lines.
        else:
            rows.append((number, cells))
    if timed:  # The device's own clock, if it is logged, is better than a monitor's.
        names[0] = "received" if is_timestamp(str(min(map(str, stamps)))) else "time"
    return LogTable.of(path, names, rows)
