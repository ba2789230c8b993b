"""Read a plant with several inputs and outputs, and the tables of its signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...designer.errors import InputError, under_key
from ...designer.models.limits import Limits
from ...designer.models.loop_model import Disturbance, LoopModel
from ...designer.models.signals import Input, Output
from ...designer.plants.matrix_plant import ONE_ACTUATOR, MatrixPlant
from ...designer.plants.state_space import from_state_space
from ...designer.plants.transfer import Transfer
from ...designer.plants.uncertainty import Uncertainty
from .expression import parse
from .schema import ChannelTable, SpecFile

CHANNEL_TABLES = ("outputs", "inputs", "disturbances")
_SINGLE_ONLY = "is only for a plant with one input and one output"
_Column = int | list[Transfer]  # a disturbance: the input to which it adds, or its way to each y


def is_matrix(tables: SpecFile) -> bool:
    plant = tables.plant
    wide = any(M and isinstance(M[0], list) for M in (plant.B, plant.C, plant.D))
    return isinstance(plant.tf, list) or wide or bool(plant.A and tables.outputs)


def read_channels(tables: SpecFile) -> LoopModel:
    """The loop of a spec for which `is_matrix` holds."""
    _refuse_single_loop_keys(tables)
    loads = [(Disturbance(u.disturbance, f"On input {j}"), j) for j, u in enumerate(tables.inputs)]
    variable, columns = _variable(tables), list[tuple[Disturbance, _Column]]()
    for i, w in enumerate(tables.disturbances):
        paths = _transfers(w.tf, variable, f"disturbances[{i}].tf")
        columns.append((Disturbance(w.size, f"Through disturbances[{i}]"), paths))
    # With no disturbance given, design for one on each input.
    columns = columns + [each for each in loads if each[0].size] or [*loads]
    read = _from_transfers if isinstance(tables.plant.tf, list) else _from_state_space
    plant = read(tables, variable, [column for _, column in columns])
    gain = tables.uncertainty.gain
    if isinstance(gain, list) and len(gain) != len(tables.inputs):
        raise InputError(
            "must be one number, or a list with one for each input", "uncertainty.gain"
        )
    return LoopModel(
        plant,
        tuple(Output(**_keys(table, i)) for i, table in enumerate(tables.outputs)),
        tuple(Input(**_keys(table, i)) for i, table in enumerate(tables.inputs)),
        tuple(disturbance for disturbance, _ in columns),
        Uncertainty(input_gains=tuple(gain)) if isinstance(gain, list) else Uncertainty(gain=gain),
        Limits(**tables.limits.model_dump(exclude_unset=True)),
        plant.assumptions,
    )


def _keys(table: ChannelTable, index: int) -> dict[str, Any]:
    return table.model_dump(exclude={"disturbance"}) | {"range": tuple(table.range), "index": index}


def _hint(tables: SpecFile) -> str:
    """The advice to add to an error if the plant has one input and several outputs."""
    tf, B, C = tables.plant.tf, tables.plant.B, tables.plant.C
    if isinstance(tf, list):
        one_actuator = len(tf) > 1 and all(len(row) == 1 for row in tf)
    else:
        one_actuator = bool(B and C and isinstance(C[0], list) and not isinstance(B[0], list))
    return f". Or {ONE_ACTUATOR}" * one_actuator


def _refuse_single_loop_keys(tables: SpecFile) -> None:
    """A limit or an uncertainty that is passed over would look proved."""
    hint = _hint(tables)
    if tables.signals:
        raise InputError(f"{_SINGLE_ONLY}; use [[outputs]] and [[inputs]]{hint}", "signals")
    given = [x for x in ("setpoint", "scenarios", "sensors", "feedforward") if getattr(tables, x)]
    if given := given + ["code.variable_range"] * tables.code.variable_range:
        raise InputError(f"{_SINGLE_ONLY}; remove it{hint}", given[0])
    form = ["tf"] if isinstance(tables.plant.tf, list) else [*"ABCD", "delay"]
    allowed = {
        "plant": {"variable", *form},
        "uncertainty": {"gain"},
        "limits": {"tracking_error", "steady_error"},
        "controller": set(),
        "design": {"method", "order", "dof", "integrators", "poles", "characteristic", "margin"},
    }
    for name, keys in allowed.items():
        table = getattr(tables, name)
        if table and (extra := sorted(table.model_fields_set - keys)):
            raise InputError(f"{_SINGLE_ONLY}; remove it{hint}", f"{name}.{extra[0]}")


def _require_tables(tables: SpecFile, outputs: int, inputs: int) -> None:
    for key, count in (("outputs", outputs), ("inputs", inputs)):
        if len(getattr(tables, key)) != count:
            cause = f"give {count} tables [[{key}]], one for each of the plant's"
            raise InputError(cause + _hint(tables), key)


def _variable(tables: SpecFile) -> str:
    """The plant's s, z or q: as the spec states it, or as the first entry that has one."""
    rows = tables.plant.tf if isinstance(tables.plant.tf, list) else []
    for entry in (entry for row in rows for entry in row):
        try:
            return parse(str(entry), tables.plant.variable).variable
        except InputError:  # A constant or a slip; the latter is reported with its place.
            continue
    return tables.plant.variable or "s"


def _transfers(entries: Sequence[str | float], variable: str, key: str) -> list[Transfer]:
    found = []
    for i, entry in enumerate(entries):
        with under_key(f"{key}[{i}]"):
            found.append(parse(str(entry), variable))
    return found


def _from_transfers(tables: SpecFile, variable: str, columns: list[_Column]) -> MatrixPlant:
    rows = tables.plant.tf
    assert isinstance(rows, list)
    entries = [_transfers(row, variable, f"plant.tf[{i}]") for i, row in enumerate(rows)]
    for i, table in enumerate(tables.disturbances):
        if len(table.tf) != len(rows):
            raise InputError("needs one entry for each output", f"disturbances[{i}].tf")
    _require_tables(tables, len(rows), len(rows[0]) if rows else 0)
    with under_key("plant.tf"):
        return MatrixPlant.from_transfers(entries, tables.sample_time, columns)


def _rows(M: list[Any], is_row: bool) -> list[list[float]]:
    """A matrix as rows, where a single row or column has been read as a plain list."""
    return M if isinstance(M[0], list) else [M] if is_row else [[x] for x in M]


def _from_state_space(tables: SpecFile, variable: str, columns: list[_Column]) -> MatrixPlant:
    plant, loads = tables.plant, [column for column in columns if isinstance(column, int)]
    if plant.variable not in ("s", "z"):
        raise InputError('must be "s" or "z" for state space', "plant.variable")
    if not (plant.A and plant.B and plant.C):
        raise InputError("state space needs A, B and C", "plant")
    if np.any([np.any(row) for row in plant.D or []]):
        raise InputError("must be zero with several inputs or outputs; add a fast state", "plant.D")
    if tables.disturbances:
        raise InputError(
            "needs a matrix as plant.tf; here use disturbance in [[inputs]]", "disturbances"
        )
    B, C = _rows(plant.B, len(plant.A) == 1), _rows(plant.C, len(plant.A) > 1)
    _require_tables(tables, len(C), len(B[0]))
    try:
        return from_state_space(variable, plant.A, B, C, tables.sample_time, plant.delay, loads)
    except InputError as error:
        raise InputError(error.cause, f"plant.{error.key if error.key != 'den' else 'A'}") from None
