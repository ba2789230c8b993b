import itertools
import re
import subprocess

import pytest

from superstable.frontend import generate

from support import FORMATS, ROOT, high_gain, spec

VARIANTS = [{}, {"target": "cortex-m0plus", "split": True}, {"target": "cortex-m4f"}]
VARIANTS += [{"variable_range": True}]


def specs():
    for format_name, variant in itertools.product(FORMATS, VARIANTS):
        more = {"controller__p_weight": 0.5, "signals__u_rate": 90.0} if variant else {}
        if "variable_range" in variant:
            more |= {"signals__y_wrap": 300.0, "feedforward": [{"name": "fan", "range": [0, 1]}]}
            more |= {"setpoint": {"rate": 5.0}} | (
                {"signals__y_lsb": 0.1} if format_name == "int32" else {}
            )
        if "target" in variant:
            more["setpoint"] = {"rate": 5.0} | ({"acceleration": 2.0} if "split" in variant else {})
        yield spec(code={"format": format_name, **variant}, **more)
    yield from (high_gain(target, 10) for target in ("cortex-m0plus", "avr"))  # for narrow sums


@pytest.mark.system
def test_the_findings_are_exactly_the_documented_deviations(tmp_path):
    found = set()
    for each in specs():
        generate(each, tmp_path)
        command = ["cppcheck", "--quiet", "--addon=misra", "--enable=style", "--platform=unix32"]
        command += ["-U__GNUC__", "-U__FAST_MATH__", "-U__cplusplus", "--template={id}", "heater.c"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        found |= set((done.stdout + done.stderr).split())
    listed = re.findall(
        r"^\| ([\d.]+) \|", (ROOT / "docs/misra.md").read_text("utf-8"), re.MULTILINE
    )
    assert found == {f"misra-c2012-{rule}" for rule in listed}
