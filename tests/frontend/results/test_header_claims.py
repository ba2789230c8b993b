"""The header states what its claims need, and `verify` holds it to every word."""

import re
import shutil
import textwrap

import pytest

from superstable.frontend import export, generate, verify
from superstable.frontend.commands.verify import recheck
from superstable.frontend.results.manifest_reader import load

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, cli_json, failed, spec

RELEASED = ROOT / "tests/released/462cfa0"
FRESH = {
    "proved": {"uncertainty__gain": 0.1, "signals__y_unit": "°C", "signals__u_offset": 5.0},
    "conditional": {
        "signals__u_rate": 5.0,
        "code__format": "float32",
        "signals__y_lsb": 0.1,
        "signals__step": 0.5,
    },
}


@pytest.fixture(params=[*FRESH, "matrix", "1:heater_pid", "1:two_heaters"])
def header(request, tmp_path):
    if request.param.startswith("1:"):
        shutil.copytree(RELEASED / request.param[2:], tmp_path, dirs_exist_ok=True)
    elif request.param == "matrix":
        generate(ROOT / "tests/faults/sensor_clips_matrix.toml", tmp_path)
    else:
        generate(spec(**FRESH[request.param]), tmp_path)
    return next(tmp_path.glob("*.h"))


def failures(header, texts):
    """For each text of the header, the failed checks among those that need no compiler."""
    stored = load(header.with_suffix(".json"))
    for text in texts:
        header.write_text(text)
        yield failed(recheck(stored)[0])


def test_every_number_and_every_line_of_the_comment_counts(header):
    text = header.read_text()
    end = text.index("*/")
    numbers = list(re.finditer(r"\d+(\.\d+)?", text[:end]))[:: 1 + len(text) // 3000]
    edits = [f"{text[: n.start()]}{float(n[0]) * 2 + 1:g}{text[n.end() :]}" for n in numbers]
    lines = re.finditer(r"(?<=\n) \* .*\n", text[text.index("Proved") : end])
    edits += [text.replace(line[0], "", 1) for line in lines]
    assert len(edits) > 20
    assert all(found == {"header"} for found in failures(header, edits))


def test_reflowing_and_remarks_of_ones_own_do_not(header):
    text = header.read_text()
    comment, code = text.split("*/", 1)
    prose = " ".join(re.sub(r"^( \*|/\*)", "", line) for line in comment.splitlines())
    edits = [
        "/*" + "\n * ".join(textwrap.wrap(prose, 50)) + "*/" + code,
        "".join(f"// {line}\n" for line in textwrap.wrap(prose, 200)) + code,
        "/* Copyright 2026. Licensed under the terms in LICENSE. */\n" + text + "// Ticket 12\n",
        code,
    ]
    assert not any(failures(header, edits))


@pytest.mark.slow
def test_a_claim_may_not_be_added(header):
    text = header.read_text()
    edits = [
        text + "/* |r - y| <= 0.001 */\n",
        text + "// Recovery from saturation is proved too.\n",
        text.replace(" */", " * That holds for any number of steps.\n */", 1),
    ]
    assert list(failures(header, edits)) == [{"header"}] * 3


def test_the_message_names_the_edit(tmp_path):
    generate(spec(uncertainty__gain=0.1), tmp_path)
    header = tmp_path / "heater.h"
    header.write_text(header.read_text().replace("+/-10 %", "+/-90 %"))
    (check,) = (check for check in verify(tmp_path).checks if not check.passed)
    assert 'has "90" where "10" belongs' in check.detail


@pytest.mark.parametrize("name", ["second_step", "sensor_clips_matrix"])
def test_the_header_says_that_r_steps_once(name):
    text = next(iter(generate(ROOT / f"tests/faults/{name}.toml").files.values()))
    assert "r steps once" in " ".join(text.replace("\n *", " ").split())


@pytest.mark.parametrize(
    ("unit", "written"),
    [
        ("°C", "degC"),
        ("µm/s²", "um/s^2"),
        ("kΩ", "kohm"),
        ("Größe", "Gro<U+00DF>e"),
        ("θ", "theta"),
    ],
)
def test_units_are_spelled_in_ascii(unit, written):
    assert f"is {written}." in generate(spec(signals__y_unit=unit)).files["heater.h"]


@pytest.mark.parametrize("kept", [["fan.c"], ["fan.h"]])
def test_generated_c_without_its_manifest_fails(kept, tmp_path):
    generate(spec(), tmp_path)
    shutil.copy(export(tmp_path, "example")["example"][0], tmp_path)  # Marked, but no controller.
    assert cli_json("verify", tmp_path)["verdict"] == "proved"
    for name in kept:
        (tmp_path / name).write_text(generate(spec(name="fan")).files[name])
    assert "fan.json is missing" in cli_json("verify", tmp_path, "--strict", status=2)["error"]


def test_a_merged_unstable_pole_is_named_in_a_warning_and_in_the_header():
    result = generate(ROOT / "tests/faults/hidden_mode_in_a_sum.toml")
    assert any("one physical mode" in warning for warning in result.manifest["warnings"])
    assert "one physical mode" in " ".join(result.files["twin.h"].replace("\n *", " ").split())
