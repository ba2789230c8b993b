"""Read a single loop's [[sensors]] and [[feedforward]]."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ...designer.errors import InputError, under_key
from ...designer.models.further_inputs import Feedforward, Sensor
from ...designer.models.limits import Band
from ...designer.plants.further_inputs import with_sensors
from ...designer.plants.plant import Plant
from ...designer.plants.transfer import Transfer
from . import systems
from .schema import DelayedTable, FurtherTable, SpecFile


def _signal(table: FurtherTable, number: int) -> dict[str, Any]:
    given = table.model_dump(include={"lsb", "rest", "offset", "unit", "noise"})
    if "rest" not in table.model_fields_set and table.range[0] < table.offset < table.range[1]:
        given["rest"] = table.offset
    return given | {"range": tuple(table.range), "label": table.name, "number": number}


def sensors(tables: SpecFile) -> tuple[Sensor, ...]:
    return tuple(Sensor(**_signal(table, i)) for i, table in enumerate(tables.sensors))


def noise_limits(tables: SpecFile) -> Iterator[Band]:
    limited = ((i, table) for i, table in enumerate(tables.sensors) if table.noise_gain)
    return (Band.of_sensor(i, table.name, table.noise_gain or 0) for i, table in limited)


def feedforward(tables: SpecFile) -> Iterator[Feedforward]:
    for i, table in enumerate(tables.feedforward):
        path: Transfer | float = 1.0 if table.gain is None else float(table.gain)
        if table.tf is not None and table.gain is not None:
            raise InputError(
                "is only for one that adds to u; put it in tf", f"feedforward[{i}].gain"
            )
        if table.tf is not None and "delayed" in table.model_fields_set:
            cause = "is only for one that adds to u; a tf holds its own dead time"
            raise InputError(cause, f"feedforward[{i}].delayed")
        if table.gain == 0:
            raise InputError("must not be zero", f"feedforward[{i}].gain")
        if table.tf is not None:
            plant = systems.transfer(tables.plant)
            path = systems.path(str(table.tf), plant, f"feedforward[{i}].tf")
        yield Feedforward(**_signal(table, i), path=path, delayed=table.delayed)


def sensed_plant(tables: SpecFile, table: DelayedTable, where: str) -> Plant:
    """One of the listed plants, with the further sensors. `where` is the key of its table."""
    if table.disturbance is not None:
        cause = "does not say what the further sensors see; remove it, and w adds to u"
        raise InputError(cause, f"{where}.disturbance")
    main, own = systems.delayed(table), getattr(table, "sensors", [])
    found, keys = [main], [where]
    rows = bool(table.A) and not own and all(sensor.C for sensor in tables.sensors)
    if table is not tables.plant and not rows and len(own) != len(tables.sensors):
        raise InputError(
            "needs an expression for each of [[sensors]], in their order", f"{where}.sensors"
        )
    for i, sensor in enumerate(tables.sensors):
        if (sensor.C is None) == (sensor.tf is None) or (sensor.C and not tables.plant.A):
            cause = "needs tf, from u to it; or C in its place, if the plant is in state space"
            raise InputError(cause, f"sensors[{i}]")
        keys.append(f"{where}.sensors[{i}]" if own else f"sensors[{i}].{'C' if sensor.C else 'tf'}")
        if own or not sensor.C:
            system = systems.path(own[i] if own else sensor.tf or "", main, keys[-1])
            found.append(system.delayed(table.delay))
            continue
        with under_key(keys[-1]):
            found.append(systems.delayed(table.model_copy(update={"C": sensor.C, "D": None})))
    try:
        return with_sensors(found, tables.sample_time, one_system=rows)
    except InputError as error:
        if not error.key.isdigit():
            raise
        raise InputError(error.cause, keys[int(error.key)]) from None
