"""Turn pydantic's errors into messages that name the key, the cause and the remedy."""

from __future__ import annotations

import difflib
import typing
from collections.abc import Iterator, Sequence

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ...designer.errors import InputError

_WANTED = {
    "float_type": "a number",
    "int_type": "a whole number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in square brackets",
    "model_type": "a table",
}


def _table_class(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_class, typing.get_args(annotation))), None)


def _table_at(root: type[BaseModel], path: Sequence[int | str]) -> type[BaseModel]:
    for part in path:
        if isinstance(part, str):
            root = _table_class(root.model_fields[part].annotation) or root
    return root


def _places_of_key(root: type[BaseModel], key: str) -> Iterator[str]:
    if key in root.model_fields:
        yield "above the first table"
    for name, entry in root.model_fields.items():
        if (table := _table_class(entry.annotation)) and key in table.model_fields:
            yield f"under [{name}]"


def _unknown(root: type[BaseModel], path: Sequence[int | str]) -> str:
    key, known = str(path[-1]), list(_table_at(root, path[:-1]).model_fields)
    if places := list(_places_of_key(root, key)):
        return f"is not a key here; it belongs {' or '.join(places)}"
    if close := difflib.get_close_matches(key.lower(), known, n=1):
        return f"unknown key; did you mean {close[0]}?"
    return f"unknown key; the keys here are {', '.join(known)}"


def _cause(root: type[BaseModel], error: ErrorDetails) -> str:
    kind, path, given, context = error["type"], error["loc"], error["input"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown(root, path)
    if kind == "missing":
        meaning = _table_at(root, path[:-1]).model_fields[str(path[-1])].description
        return f"is missing; add it ({meaning})" if meaning else "is missing"
    if kind == "finite_number":
        return f"is {given}; give a finite number"
    if kind == "too_short" and not given:
        return "is empty; give its numbers"
    if kind == "value_error":
        return str(context["error"])
    if kind == "literal_error":
        options = str(context["expected"]).replace("'", '"')
        close = difflib.get_close_matches(str(given), options.split('"')[1::2], n=1)
        hint = f'; did you mean "{close[0]}"?' if close else ""
        return f"{given!r} is not one of {options}{hint}"
    if kind in _WANTED:
        return f"must be {_WANTED[kind]}, not {repr(given)[:60]}"
    message = error["msg"].removeprefix("Input ").replace(" after validation", "")
    return message[0].lower() + message[1:]


def _key(path: Sequence[int | str]) -> str:
    # Inside a union, pydantic adds the name of the type that it tried.
    path = [p for p in path if p != "str" and not str(p).startswith(("function-", "list["))]
    return "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in path).removeprefix(".")


def explain(root: type[BaseModel], failure: ValidationError) -> InputError:
    # A misspelt key also shows as a missing one. List the misspelling first, as it is the cause.
    errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    more = [f"\n  also {_key(error['loc'])}: {_cause(root, error)}" for error in errors[1:6]]
    return InputError(_cause(root, errors[0]) + "".join(more), _key(errors[0]["loc"]))
