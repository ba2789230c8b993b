"""Read the tables of a plant with several inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence

from ...designer.errors import InputError
from ...designer.models.loop_model import Channel, MatrixProblem
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.transfer import Transfer
from .expression import parse
from .schema import ChannelTable, SpecFile

CHANNEL_TABLES = ("outputs", "inputs", "disturbances")
_SCALAR_ONLY = "is only for a plant with one input and one output"


def _refuse_scalar_keys(tables: SpecFile) -> None:
    """A limit or an uncertainty that is passed over would look proved."""
    if tables.signals:
        raise InputError(f"{_SCALAR_ONLY}; use [[outputs]] and [[inputs]]", "signals")
    allowed = {
        "plant": {"tf", "variable"},
        "uncertainty": set(),
        "limits": set(),
        "controller": set(),
        "code": {"format"},
        "design": {"method", "order", "dof", "integrators", "poles", "characteristic", "margin"},
    }
    for name, keys in allowed.items():
        table = getattr(tables, name)
        if table and (extra := sorted(table.model_fields_set - keys)):
            raise InputError(f"{_SCALAR_ONLY}; remove it", f"{name}.{extra[0]}")


def _transfers(entries: Sequence[str | float], variable: str, key: str) -> list[Transfer]:
    found = []
    for i, entry in enumerate(entries):
        try:
            found.append(parse(str(entry), variable))
        except InputError as error:
            raise InputError(error.cause, f"{key}[{i}]") from None
    return found


def _variable(tables: SpecFile, rows: list[list[str | float]]) -> str:
    """The spec's, or that of the first entry which shows one."""
    for entry in (entry for row in rows for entry in row):
        try:
            return parse(str(entry), tables.plant.variable).variable
        except InputError:  # A constant or a slip; the latter is reported with its place.
            continue
    return tables.plant.variable or "s"


def _channels(given: Sequence[ChannelTable], count: int, key: str) -> tuple[Channel, ...]:
    if len(given) != count:
        what = "row" if key == "outputs" else "column"
        raise InputError(f"give {count} tables [[{key}]], one for each {what} of plant.tf", key)
    for i, table in enumerate(given):
        if not table.range[0] < table.range[1]:
            raise InputError("must be [low, high] with low < high", f"{key}[{i}].range")
        if not table.range[0] <= table.rest <= table.range[1]:
            raise InputError("lies outside range; give the operating point", f"{key}[{i}].rest")
        safe = getattr(table, "safe", None)
        if safe is not None and not table.range[0] <= safe <= table.range[1]:
            raise InputError("lies outside range", f"{key}[{i}].safe")
    return tuple(
        Channel((t.range[0], t.range[1]), **t.model_dump(exclude={"disturbance", "range"}))
        for t in given
    )


def matrix_problem(tables: SpecFile, rows: list[list[str | float]]) -> MatrixProblem:
    _refuse_scalar_keys(tables)
    variable = _variable(tables, rows)
    entries = [_transfers(row, variable, f"plant.tf[{i}]") for i, row in enumerate(rows)]
    columns: list[tuple[float, int | list[Transfer]]] = []
    for i, table in enumerate(tables.disturbances):
        if len(table.tf) != len(rows):
            raise InputError("needs one entry for each output", f"disturbances[{i}].tf")
        columns.append((table.size, _transfers(table.tf, variable, f"disturbances[{i}].tf")))
    loads = [(table.disturbance, j) for j, table in enumerate(tables.inputs)]
    columns += [(size, j) for size, j in loads if size]
    columns = columns or list(loads)  # With none given, design for one on each input.
    outputs = _channels(tables.outputs, len(rows), "outputs")
    inputs = _channels(tables.inputs, len(rows[0]) if rows else 0, "inputs")
    try:
        plant = MatrixPlant.from_transfers(entries, tables.sample_time, [c for _, c in columns])
    except InputError as error:
        raise InputError(error.cause, "plant.tf") from None
    origins = tuple(
        f"On input {column}" if isinstance(column, int) else f"Through disturbances[{i}]"
        for i, (_, column) in enumerate(columns)
    )
    return MatrixProblem(plant, outputs, inputs, tuple(size for size, _ in columns), origins)
