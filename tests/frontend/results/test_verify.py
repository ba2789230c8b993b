"""`verify` as a gate: it must fail whatever is not the proved code, and nothing else."""

import hashlib
import json
import re
from xml.etree import ElementTree

import pytest

from superstable.codegen.proof.text.c_tokens import difference
from superstable.firmware_sim.host import child_process
from superstable.frontend import assert_verified, generate, verify

from shared_builds import shared_builds  # noqa: F401
from support import cli, cli_json, failed, spec, spec_file

WEIGHTED = {"controller__p_weight": 0.6, "signals__u_rate": 150.0, "signals__u_safe": 20.0}


def mutants(text, is_float):
    """(what, the changed source) for each coefficient, sign, shift, clamp and pair of updates."""

    def each(what, pattern, change, end=None):
        for match in re.finditer(pattern, text[:end], re.MULTILINE):
            yield (
                f"{what} {match[0]!r}",
                text[: match.start()] + change(match) + text[match.end() :],
            )

    if is_float:
        yield from each(
            "coefficient",
            r"(define \w+_[EPFW]\d \(?-?)([\d.e-]+)",
            lambda m: f"{m[1]}{float(m[2]) * 1.01}",
        )
    else:
        yield from each(
            "coefficient", r"(define \w+_[EPFW]\d \S+_C\()(\d+)", lambda m: f"{m[1]}{int(m[2]) + 1}"
        )
        yield from each("shift", r"(?<=[\])]) >> (\d+)", lambda m: f" >> {int(m[1]) - 1}")
    # Where the step starts from its first good y, e is zero and u a constant inside its range. No
    # sign of a term in e, and no clamp, can have an effect there.
    late_start = text.find("const float ref = y;") % (len(text) + 1)

    def flip(match):
        return f"{'+-'[match[1] == '+']}{match[2]}"

    yield from each("sign", r"([+-])( \(HEATER_[PFW])", flip)
    yield from each("sign", r"([+-])( \(HEATER_E)", flip, late_start)
    yield from each("clamp", r"\? (high|low) : (\w+)", lambda m: f"? {m[2]} : {m[2]}")
    yield from each("clamp", r", HEATER_U_MAX\)", lambda m: ", HEATER_U_MAX - 1)", late_start)
    pair = r"(s->x\[0\] \+?= s->x\[1\][^;]*;|s->x\[0\] \+?= \(s->x\[1\][^;]*;)([^;]*;)"
    yield from each("order", pair, lambda m: m[2] + m[1])


@pytest.mark.slow
@pytest.mark.parametrize("format_name", ["int16", "int32", "float32"])
def test_every_mutant_fails_on_its_behaviour_alone(tmp_path, format_name):
    result = generate(spec(**WEIGHTED, code__format=format_name), tmp_path)
    found = list(mutants(result.files["heater.c"], "float" in format_name))
    assert {what.split()[0] for what, _ in found} >= {"coefficient", "sign", "clamp", "order"}
    for what, text in found:
        (tmp_path / "heater.c").write_text(text)
        names = failed(verify(tmp_path))
        assert "source" in names, what
        assert names & {"reference", "runs"}, what


@pytest.fixture
def out(tmp_path):
    generate(spec_file(tmp_path), tmp_path / "out")
    return tmp_path / "out"


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


def edit_manifest(out, change):
    data = json.loads((out / "heater.json").read_text())
    change(data)
    (out / "heater.json").write_text(json.dumps(data))


def test_a_reformatted_file_passes(out):
    for path in (out / "heater.c", out / "heater.h"):
        text = re.sub(r"/\*.*?\*/", "", path.read_text(), flags=re.DOTALL)
        text = (
            text.replace(" = ", "=\n\t")
            .replace(";\n", " ; // 20 °C\n")
            .replace(" INT32", " \\\n INT32")
        )
        path.write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    assert verify(out).verdict == "proved"


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("#define F (x)\n", "#define F(x)\n"),
        ("#define A 1\n+2", "#define A 1 +2\n"),
        ("a; // note\nb;", "a; // note \\\nb;"),
        ("a; // note\nb;", "a; // note ??/\nb;"),
        ("a - -b", "a --b"),
    ],
)
def test_layout_that_changes_meaning_is_a_difference(one, other):
    assert difference(other, one)


def test_a_changed_coefficient_fails_with_fresh_hashes_and_can_be_replayed(out, tmp_path):
    good = (out / "heater.c").read_text()
    edit(out / "heater.c", "HEATER_E0 INT32_C(", "HEATER_E0 INT32_C(1 + ")
    digest = hashlib.sha256((out / "heater.c").read_bytes()).hexdigest()
    edit_manifest(out, lambda data: data["files"].update({"heater.c": digest}))
    assert (
        cli_json("verify", out, "--junit", tmp_path / "junit.xml", status=1)["verdict"] == "failed"
    )
    cases = ElementTree.parse(tmp_path / "junit.xml").findall(".//testcase[failure]")
    assert {case.get("name") for case in cases} >= {"source", "reference"}
    saved = out / "failed/heater-input.csv"
    last = len(saved.read_text().splitlines()) - 2
    assert f"call {last}:" in cli("verify", out, "--replay", saved).stdout
    (out / "heater.c").write_text(good)
    assert cli("verify", out, "--replay", saved).exit_code == 0


def test_an_edit_that_no_test_reaches_still_fails(out):
    edit(
        out / "heater.c", "return (int16_t)u;", "return (r == 12345 && y == 321) ? 0 : (int16_t)u;"
    )
    assert failed(verify(out)) == {"source"}


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data["bounds"].update(steady_error=0.1),
        lambda data: data["implemented"]["T"].reverse(),
        lambda data: data["code"].update(y_lsb=1.0),
        lambda data: data["spec"]["signals"].update(disturbance=50.0),
        lambda data: data["spec"]["plant"].update(num=[50.0]),
        lambda data: data["implementation"]["stages"][1].update(error=1),
    ],
)
@pytest.mark.slow
def test_no_stored_claim_is_trusted(out, change):
    edit_manifest(out, change)
    assert "manifest" in failed(verify(out))


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.update(format_version=99),
        lambda data: data.pop("spec"),
        lambda data: data["implementation"]["stages"][1].update(error=0.5),
        lambda data: data["implementation"]["stages"][1].update(fraction=99),
    ],
)
def test_a_damaged_manifest_is_bad_input(out, change):
    edit_manifest(out, change)
    assert "heater.json" in cli_json("verify", out, status=2)["error"]


@pytest.mark.parametrize(
    ("statement", "words"),
    [("for (;;) { }", "hung"), ("*(volatile int *)8 = 1;", "crashed"), ("}", "does not compile")],
)
def test_c_that_crashes_or_hangs_is_a_failed_check(out, monkeypatch, statement, words):
    monkeypatch.setattr(child_process, "_PATIENCE", 1.0 if words == "hung" else 3.0)
    edit(out / "heater.c", "return (int16_t)u;", statement + " return (int16_t)u;")
    checks = cli_json("verify", out, status=1)["checks"]
    assert words in next(check for check in checks if check["name"] == "runs")["detail"]


def test_a_missing_file_fails(out):
    (out / "heater.h").unlink()
    assert failed(verify(out)) == {"source"}


def test_strict_accepts_only_proved(tmp_path):
    path = spec_file(tmp_path, signals__step=20.0)
    assert cli_json("build", path, "-o", tmp_path, "--strict", status=1)["verdict"] == "conditional"
    assert cli("verify", tmp_path).exit_code == 0
    assert cli("verify", tmp_path, "--strict").exit_code == 1
    assert_verified(tmp_path, strict=False)
    with pytest.raises(AssertionError, match="conditional"):
        assert_verified(tmp_path)


def test_generate_check_finds_stale_output_and_writes_nothing(tmp_path):
    path, out = spec_file(tmp_path), tmp_path / "out"
    assert cli("generate", path, "-o", out, "--check").exit_code == 1
    assert not out.exists()
    cli_json("build", path, "-o", out)
    (out / "heater.c").write_bytes((out / "heater.c").read_bytes().replace(b"\n", b"\r\n"))
    assert cli("generate", path, "-o", out, "--check").exit_code == 0
    assert_verified(out, path)
    spec_file(tmp_path, controller__kp=8.0)
    assert cli("generate", path, "-o", out, "--check").exit_code == 1
    with pytest.raises(AssertionError, match="generated again"):
        assert_verified(out, path)


def test_a_false_claim_in_the_header_fails(out):
    edit(out / "heater.h", "|r - y| <= ", "|r - y| <= 0.0001, not ")
    assert failed(verify(out)) == {"header"}
