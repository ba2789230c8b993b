"""What earlier releases wrote and offered must keep working."""

import importlib
import inspect
import json
import shutil

import numpy as np
import pytest
import typer

from superstable.frontend import build, export, load_spec, report, verify
from superstable.frontend.cli.application import app

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, STRICT, cc, cli_json, failed, run

RELEASES = sorted(path.parent for path in ROOT.glob("tests/released/*/interface.json"))
OUTPUTS = [path.parent for release in RELEASES for path in sorted(release.glob("*/spec.toml"))]
FORMAT_1 = ROOT / "tests/released/462cfa0"


def manifest_path(folder):
    return next(folder.glob("*.json"))


def edited(source, tmp_path, change):
    out = shutil.copytree(source, tmp_path / "out")
    data = json.loads(manifest_path(out).read_text())
    change(data)
    manifest_path(out).write_text(json.dumps(data))
    return out


def detail(result, name):
    return next(check.detail for check in result.checks if check.name == name)


def released(path):
    slow = path.name not in ("heater_pid", "motor_split_rate_conditional", "two_heaters")
    return pytest.param(path, id=f"{path.parent.name}-{path.name}", marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("source", list(map(released, OUTPUTS)))
@pytest.mark.usefixtures("no_layout")
def test_output_verifies_reports_and_exports(source, tmp_path):
    out = shutil.copytree(source, tmp_path / "out")
    stored = json.loads(manifest_path(out).read_text())
    name = stored["name"]
    assert load_spec(out / "spec.toml").to_dict() == stored["spec"]
    result = report(out)
    assert not failed(result)
    assert result.verdict in (stored["verdict"], "proved")
    export(out)
    assert (out / f"arduino/{name}/src/{name}.c").read_text() == (out / f"{name}.c").read_text()
    selftest = [f"-D{name.upper()}_SELFTEST_MAIN", f"selftest/{name}_selftest.c"]
    for more in (selftest, [f"example/{name}_main.c"]):
        cc(*STRICT, "-I.", f"{name}.c", *more, "-o", "program", cwd=out)
        run(out / "program")
    cc(*STRICT, "-c", f"hil/{name}_hil/{name}_hil.c", "-o", "hil.o", cwd=out)


def test_the_example_for_format_1_starts_safely(tmp_path):
    out = shutil.copytree(FORMAT_1 / "heater", tmp_path / "out")
    export(out, "example")
    main = out / "example/heater_main.c"
    cold = main.read_text().replace("#define HEATER_SETPOINT (53.0)", "#define HEATER_SETPOINT 23")
    main.write_text(cold)
    cc("-I.", "heater.c", main, "-o", "program", cwd=out)
    _, r, y, u = np.loadtxt(run(out / "program").splitlines()[1:], delimiter=",").T
    assert (r[0], y[0], u.max()) == (23, 23, 0)


def keys(value, path=""):
    if not isinstance(value, dict):
        return {path}
    return {path}.union(*(keys(inner, f"{path}.{key}") for key, inner in value.items()))


@pytest.mark.parametrize("name", ["heater_pid", "two_heaters"])
def test_a_rebuild_keeps_every_field_and_every_name_of_the_c(name):
    result = build(FORMAT_1 / name / "spec.toml")
    assert result.manifest["format_version"] == 3
    assert keys(result.manifest) >= keys(json.loads(manifest_path(FORMAT_1 / name).read_text()))
    old, new = (FORMAT_1 / name / f"{name}.h").read_text(), result.files[f"{name}.h"]
    interface = [line for line in old.splitlines() if line.startswith(("#define", "void", "int"))]
    assert {line.split("/*")[0] for line in interface} <= {
        line.split("/*")[0] for line in new.splitlines()
    }


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_names_arguments_and_flags_stay(release):
    interface = json.loads((release / "interface.json").read_text())
    for package, names in interface["names"].items():
        module = importlib.import_module(package)
        assert set(module.__all__) >= set(names)
        for name, arguments in names.items():
            value = getattr(module, name)
            assert callable(value), name
            if arguments is not None:
                now = list(inspect.signature(value).parameters.values())
                assert [each.name for each in now[: len(arguments)]] == arguments, name
                assert all(each.default is not each.empty for each in now[len(arguments) :]), name
    commands = typer.main.get_command(app).commands
    for command, flags in interface["flags"].items():
        assert {flag for each in commands[command].params for flag in each.opts} >= set(flags)


def loosen(data):
    data["bounds"]["steady_error"] *= 1.01


def add_condition(data):
    data["verdict"] = "conditional"
    data["certificate"] |= {"condition": "u may reach the ends of u_range", "largest_step": 0.5}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("heater_pid", loosen),
        ("heater_pid", add_condition),
        ("two_heaters", lambda data: data["bounds"].update(control=[99.0, 99.0])),
    ],
)
def test_a_weaker_stored_claim_passes_and_says_so(name, change, tmp_path):
    result = verify(edited(FORMAT_1 / name, tmp_path, change))
    assert result.passed
    assert "a rebuild would tighten" in detail(result, "manifest")


def test_a_stored_largest_step_may_be_below_what_is_proved_now():
    folder = FORMAT_1 / "motor_split_rate_conditional"
    stored, result = json.loads(manifest_path(folder).read_text()), verify(folder)
    assert result.passed
    assert result.certificate.largest_step > stored["certificate"]["largest_step"]
    assert "a rebuild would tighten" in detail(result, "manifest")


def test_a_header_may_state_the_weaker_bound_of_its_manifest(tmp_path):
    out = edited(FORMAT_1 / "heater", tmp_path, lambda data: data["bounds"].update(control=99.5))
    header = out / "heater.h"
    header.write_text(header.read_text().replace("95.54513", "99.5"))
    assert verify(out).passed
    header.write_text(header.read_text().replace("99.5", "99.6"))
    assert failed(verify(out)) == {"header"}


@pytest.mark.parametrize(
    ("name", "change", "reason"),
    [
        ("heater", lambda data: data["bounds"].update(control=95.0), "is 95.0 in the manifest"),
        ("heater", lambda data: data["bounds"].update(control="no"), "cannot be proved"),
        ("heater", lambda data: data["certificate"].update(covers="any plant"), "covers"),
        (
            "heater",
            lambda data: data["certificate"]["budget"]["control"].update(noise=0.0),
            "budget of control",
        ),
        # The first release called this proved, although the sensor would clip.
        (
            "heater",
            lambda data: data["spec"]["signals"].update(y_range=[45.0, 150.0]),
            "does not say that r or y may leave y_range",
        ),
        (
            "motor_split_rate_conditional",
            lambda data: data["certificate"].update(largest_step=0.09),
            "largest_step is 0.09",
        ),
        ("motor_split_rate_conditional", lambda data: data.update(verdict="proved"), "verdict"),
    ],
)
def test_a_wrong_stored_claim_fails_with_the_reason(name, change, reason, tmp_path):
    result = verify(edited(FORMAT_1 / name, tmp_path, change))
    assert "manifest" in failed(result)
    assert reason in detail(result, "manifest")


@pytest.mark.parametrize("command", [["verify"], ["report"], ["export", "all"]])
def test_output_of_a_newer_release_is_refused_by_name(command, tmp_path):
    out = edited(FORMAT_1 / "heater", tmp_path, lambda data: data.update(format_version=4, spec=0))
    error = cli_json(command[0], out, *command[1:], status=2)["error"]
    assert "format_version: is 4, so a newer release" in error
