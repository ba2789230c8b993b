"""Each plant of a family is named as its spec would name it."""

import pytest

from support import TWO_HEATERS, spec


@pytest.mark.parametrize("other", ["0.6/(100*s + 1)", "0.9/(120*s + 1)"])
def test_a_plant_is_named_by_its_table_gain_and_dead_time(other):
    uncertainty = {"gain": 0.14, "delay": 2.0, "plants": [{"tf": other, "delay": 8.0}]}
    model = spec(plant={"tf": "0.5/(120*s + 1)", "delay": 8.0}, uncertainty=uncertainty).model
    corners = [f"at gain {g}14 % with a dead time of {d} s" for d in (6, 10) for g in "-+"]
    assert [model.family.name(x) for x in model.extremes()] == [
        "the nominal plant",
        *(f"{table} {x}" for table in ("the plant", "uncertainty.plants[0]") for x in corners),
    ]
    assert model.family.name(model.uncertainty.plants[0]) == "uncertainty.plants[0]"


def test_a_matrix_plant_is_named_by_the_gain_of_each_actuator():
    model = spec(TWO_HEATERS, uncertainty={"gain": 0.1}).model
    names = [model.family.name(x) for x in model.extremes()]
    assert names[0] == "the nominal plant"
    assert names[2] == "the plant at gains -10 %, +10 %"
