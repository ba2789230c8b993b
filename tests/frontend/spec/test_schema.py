"""The JSON Schema must refuse what the tool refuses, as far as one value can show it."""

import jsonschema
import pytest

from superstable.designer import InputError

from support import cli_json, spec, tables


@pytest.fixture(scope="module")
def schema():
    return cli_json("schema")


def test_the_schema_has_only_keywords_of_its_dialect(schema):
    dialect = jsonschema.Draft202012Validator
    dialect.check_schema(schema)
    known = {*dialect.VALIDATORS, "$schema", "$defs", "title", "description", "default"}

    def keywords(node):
        yield from node
        children = [*node.get("properties", {}).values(), *node.get("$defs", {}).values()]
        for child in (*children, *node.get("anyOf", []), node.get("items", {})):
            yield from keywords(child) if child else ()

    assert set(keywords(schema)) - known == set()


@pytest.mark.parametrize(
    ("key", "good", "bad"),
    [
        ("sample_time", [1, "1 s"], [-1, 0]),
        ("plant__delay", [0, "2 s"], [-1]),
        ("plant__num", [0.5, [0.5], "[0.5]"], [[]]),
        ("limits__settling_time", [5, "5 s"], [0]),
        ("limits__sensitivity", [1.5], [0, -1]),
        ("limits__settling_band", [0.5], [0, 1]),
        ("signals__noise", [0], [-0.1]),
        ("signals__y_range", [[-9, 9], [[-9, 9]], [[-9], [9]], "[-9 9]"], [[], [9], 9, [1, 2, 3]]),
        ("design__dof", [1, 2, 2.0], [0, 3, 1.5, True, False]),
        ("design__integrators", [0, 1.0], [-1, 201]),
        ("code__max_ram_bytes", [0], [-1]),
    ],
)
def test_the_schema_and_the_tool_agree(schema, key, good, bad):
    validator = jsonschema.Draft202012Validator(schema)
    for value in good:
        validator.validate(tables(**{key: value}))
        spec(**{key: value})
    for value in bad:
        assert not validator.is_valid(tables(**{key: value})), value
        with pytest.raises(InputError, match=key.replace("__", ".")):
            spec(**{key: value})
