"""The types of a spec's values, and the notations that each accepts."""

from __future__ import annotations

import re
from decimal import Decimal
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    GetPydanticSchema,
    PlainSerializer,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

_T = TypeVar("_T")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), "1"),
    **dict.fromkeys(("us", "µs", "μs", "usec"), "1e-6"),
    **dict.fromkeys(("ms", "msec"), "1e-3"),
    **dict.fromkeys(("min", "minute", "minutes"), "60"),
    **dict.fromkeys(("h", "hour", "hours"), "3600"),
    "ns": "1e-9",
}
_HERTZ = {"hz": "1", "khz": "1e3", "mhz": "1e6"}


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _check_magnitude(value: float) -> float:
    if value and not 1e-150 < abs(value) < 1e150:
        raise ValueError(f"{value:g} is beyond 1e±150; choose other units")
    return value


def seconds(value: object, rates: bool = False) -> object:
    """Seconds, from text such as "50 us"; if `rates` is true, also the period of "20 kHz"."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"\s*({_NUMBER})\s*([^\d\s]*)\s*", value)
    unit = (match[2] or "s").lower() if match else ""
    if match and unit in _SECONDS:
        return float(Decimal(match[1]) * Decimal(_SECONDS[unit]))
    if match and rates and unit in _HERTZ and match[2] != "mHz" and Decimal(match[1]):
        return float(1 / (Decimal(match[1]) * Decimal(_HERTZ[unit])))
    raise ValueError(
        f'{value!r} is not a duration; write it as "50 us", "1.5 ms", "2 s" or "3 min"'
    )


def _rows(text: str) -> list[list[str]]:
    """The entries of a MATLAB-style "[1 2; 3 4]"."""
    inside = text.replace("−", "-").strip().rstrip(";").strip()
    inside = inside[1:-1] if inside[:1] + inside[-1:] == "[]" else inside
    if re.search(r"\d,\d", inside) and re.search(r"[\d.][ \t]+[-+\d.]", inside):
        raise ValueError(f"{text!r} mixes commas and spaces; write decimals with a point")
    rows = (row.replace(",", " ").split() for row in re.split(r"[;\n]", inside))
    return [row for row in rows if row]


def _matrix(value: Any) -> Any:
    """Rows of numbers; a plain list is one row, and a plain number is one entry."""
    if isinstance(value, str):
        rows = _rows(value)
        if wrong := [entry for row in rows for entry in row if not re.fullmatch(_NUMBER, entry)]:
            raise ValueError(f'{wrong[0]!r} is not a number; write it as "[1 -2 3]"')
        return [[float(entry) for entry in row] for row in rows]
    if isinstance(value, list):
        return value if value and all(isinstance(row, list) for row in value) else [value]
    return [[value]]


def _vector(value: object) -> object:
    rows = _matrix(value)
    if len(rows) > 1 and any(len(row) != 1 for row in rows):
        raise ValueError("must be one row or one column")
    return [entry for row in rows for entry in row]


def _vector_or_expression(value: object, vector: ValidatorFunctionWrapHandler) -> object:
    """Text with a variable or a division in it is an expression; anything else is a list."""
    return value if isinstance(value, str) and re.search("(?i)[szq/]", value) else vector(value)


def _vector_or_matrix(value: object) -> object:
    """One row or one column as a plain list, and anything wider as rows."""
    rows = _matrix(value)
    return rows if len(rows) > 1 and any(len(row) != 1 for row in rows) else _vector(rows)


def _complex(value: object) -> object:
    """A root is a number, [real, imaginary] or text such as "0.5+0.2j"."""
    if not isinstance(value, str):
        return value if isinstance(value, list) else [value, 0.0]
    try:
        number = complex(value.replace(" ", "").replace("i", "j"))
    except ValueError:
        raise ValueError(f'{value!r} is not a number; write it as "0.5+0.2j"') from None
    return [number.real, number.imag]


def _roots(value: object) -> object:
    if not isinstance(value, str):
        return value
    entries = [entry for row in _rows(value) for entry in row]
    if any(re.fullmatch(rf"[-+]|[-+]{_NUMBER}[ij]", entry) for entry in entries):
        raise ValueError(
            'is ambiguous; write complex numbers without spaces, as "[-1+2i -1-2i 0+3i]"'
        )
    return entries


def _timed(value: object, width: int, usage: str) -> object:
    """Rows of `width` entries, of which the first is a time in seconds. One row will do."""
    given: list[Any] = value if isinstance(value, list) else [0, value]
    rows = [given] if given and not any(isinstance(x, list) for x in given) else given
    if not all(isinstance(row, list) and len(row) == width for row in rows):
        raise ValueError(f"must be a list of {usage}")
    return [[seconds(time), *values] for time, *values in rows]


def _events(value: object) -> object:
    """[time, value] pairs. A plain value holds from time 0."""
    return _timed(value, 2, '[time, value], such as [[0, 210], ["5 min", 180]]')


def _range_events(value: object) -> object:
    return _timed(value, 3, '[time, low, high], such as [[0, -9, 9], ["5 ms", -13, 13]]')


def _events_or_expression(value: object, events: ValidatorFunctionWrapHandler) -> object:
    return value if isinstance(value, str) else events(value)


def _windows(value: object) -> object:
    """[from, to, band]. An open end is kept as the text "inf", since JSON has no such number."""
    given: list[Any] = value if isinstance(value, list) else [value]
    rows = [given] if given and not any(isinstance(x, list) for x in given) else given
    if not all(isinstance(row, list) and len(row) == 3 for row in rows):
        raise ValueError('must be a list of [from, to, band], such as [["2 ms", inf, 0.5]]')
    found: list[list[Any]] = [
        [seconds(start), "inf" if str(end).strip().lower() == "inf" else seconds(end), band]
        for start, end, band in rows
    ]
    numbers = (x for start, end, band in found for x in (start, band, *[end] * (end != "inf")))
    if not all(type(x) in (int, float) and abs(x) < 1e150 for x in numbers):
        raise ValueError("each entry must be a finite number; only the end of a window may be inf")
    return found


Keyword = Annotated[_T, BeforeValidator(_lower)]
# A bound must come before any validator, or the JSON Schema gets "gt" for "exclusiveMinimum".
_MAGNITUDE_CHECK = AfterValidator(_check_magnitude)
Real = Annotated[float, _MAGNITUDE_CHECK]
Positive = Annotated[float, Field(gt=0), _MAGNITUDE_CHECK]
NonNegative = Annotated[float, Field(ge=0), _MAGNITUDE_CHECK]
ProperFraction = Annotated[float, Field(gt=0, lt=1), _MAGNITUDE_CHECK]
Count = Annotated[int, Field(ge=0, le=200), BeforeValidator(_whole)]
CostLimit = Annotated[int, Field(ge=0), BeforeValidator(_whole)] | None

Delay = Annotated[NonNegative, BeforeValidator(seconds, json_schema_input_type=NonNegative | str)]
Duration = Annotated[Positive, BeforeValidator(seconds, json_schema_input_type=Positive | str)]
_period = partial(seconds, rates=True)
Period = Annotated[Positive, BeforeValidator(_period, json_schema_input_type=Positive | str)]

_Entries = list[float | list[float]]
_Two = Annotated[list[float], Field(min_length=2, max_length=2)]
_Nested = Annotated[list[list[float]], Field(min_length=1, max_length=2)]  # a row or a column
Coefficients = Annotated[
    list[Real],
    Field(min_length=1),
    BeforeValidator(
        _vector, json_schema_input_type=Annotated[_Entries, Field(min_length=1)] | str | float
    ),
]
CoefficientsOrExpression = Annotated[
    list[Real] | str,
    GetPydanticSchema(lambda _, schema: schema(Coefficients)),
    WrapValidator(_vector_or_expression),
    PlainSerializer(lambda value: value),
]
Pair = Annotated[
    list[Real],
    Field(min_length=2, max_length=2),
    BeforeValidator(_vector, json_schema_input_type=_Two | _Nested | str),
]
_Event = Annotated[list[float | str], Field(min_length=2, max_length=2)]
Events = Annotated[
    list[list[Real]],
    Field(max_length=1000),
    BeforeValidator(_events, json_schema_input_type=list[_Event] | _Event | float),
]
_Triple = Annotated[list[float | str], Field(min_length=3, max_length=3)]
EventsOrExpression = Annotated[
    list[list[Real]] | str,
    GetPydanticSchema(lambda _, schema: schema(Events)),
    WrapValidator(_events_or_expression, list[_Event] | _Event | float | str),
    PlainSerializer(lambda value: value),
]
Windows = Annotated[
    list[list[float | Literal["inf"]]],
    Field(max_length=32),
    BeforeValidator(_windows, json_schema_input_type=list[_Triple] | _Triple),
]
RangeEvents = Annotated[
    list[list[Real]],
    Field(max_length=1000),
    BeforeValidator(_range_events, json_schema_input_type=list[_Triple] | _Triple),
]
Matrix = Annotated[
    list[list[Real]],
    BeforeValidator(_matrix, json_schema_input_type=_Entries | str | float),
]
VectorOrMatrix = Annotated[
    list[Real] | list[list[Real]],
    Field(min_length=1),
    BeforeValidator(_vector_or_matrix, json_schema_input_type=_Entries | str | float),
]
Roots = Annotated[
    list[Annotated[list[Real], Field(min_length=2, max_length=2), BeforeValidator(_complex)]],
    Field(max_length=400),
    BeforeValidator(
        _roots,
        json_schema_input_type=Annotated[list[float | str | _Two], Field(max_length=400)] | str,
    ),
]
