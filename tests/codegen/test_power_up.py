"""`_start` and `u_safe`, in the compiled C and in the exported example."""

import re
import tomllib

import numpy as np
import pytest

from superstable.designer import InputError
from superstable.frontend import export, generate

from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, ROOT, STRICT, TWO_HEATERS, cc, run, spec

COLD = {"cold_start_buck": 0.0, "cold_start_heater": 20.0}  # y at power-up


def printed(folder, name, body):
    """The numbers that a `main` with this body prints. Its state `s` starts as garbage."""
    (folder / "main.c").write_text(
        f'#include <math.h>\n#include <stdio.h>\n#include <string.h>\n#include "{name}.h"\n'
        '#define SHOW(u) printf("%.9g\\n", (double)(u))\n'
        f"int main(void) {{ {name}_state s; memset(&s, 0x5a, sizeof s); {body} return 0; }}"
    )
    cc("main.c", f"{name}.c", "-o", "main", cwd=folder)
    return np.array(run(folder / "main").split(), float)


@pytest.mark.parametrize("case", COLD)
@pytest.mark.slow
def test_u_stays_at_zero_after_a_cold_start(case, tmp_path):
    result = generate(ROOT / f"tests/faults/{case}.toml", tmp_path)
    name, code = result.spec.name, result.manifest["code"]
    y = round(COLD[case] / code["y_lsb"])
    steps = f"for (int t = 0; t < 2000; t++) SHOW({name}_step(&s, {y}, {y}));"
    started, at_rest = (
        printed(tmp_path, name, f"{name}_start(&s, {y}); {steps} {name}_init(&s); {steps}").reshape(
            2, -1
        )
        * code["u_lsb"]
    )
    top = result.spec.problem.signals.u_range[1]
    assert np.abs(started).max() <= 1e-4 * top
    assert at_rest[0] == pytest.approx(top, rel=1e-3)  # `_init` is as it was released.


@pytest.mark.parametrize("format_name", FORMATS)
@pytest.mark.parametrize(
    ("signals", "safe"),
    [({"u_range": [20, 80]}, 20), ({"u_safe": -30.0}, -30), ({"u_offset": 40.0, "u_rate": 9.0}, 0)],
)
def test_the_first_output_is_u_safe(format_name, signals, safe, tmp_path):
    changes = {f"signals__{key}": value for key, value in signals.items()}
    code = generate(spec(code__format=format_name, **changes), tmp_path).manifest["code"]
    body = "heater_start(&s, 77); SHOW(heater_step(&s, 77, 77)); SHOW(HEATER_U_SAFE);"
    u = code["u_offset"] + printed(tmp_path, "heater", body) * code["u_lsb"]
    assert [*u, code["u_safe"]] == pytest.approx([safe] * 3, abs=1e-3)


@pytest.mark.parametrize("code", [{}, {"format": "float64"}, {"split": True}])
def test_a_bad_first_sample_gives_u_safe_and_the_first_good_one_no_kick(code, tmp_path):
    rest = {"signals__y_rest": 60.0, "signals__u_rest": 50.0, "signals__u_safe": 5.0}
    generate(spec(code={"format": "float32"} | code, controller__p_weight=0.2, **rest), tmp_path)
    *u, faults, moved = printed(
        tmp_path,
        "heater",
        """heater_start(&s, NAN);
        SHOW(heater_step(&s, 20, NAN)); SHOW(heater_step(&s, 20, INFINITY));
        for (int t = 0; t < 50; t++) SHOW(heater_step(&s, 20, 20));
        SHOW(s.faults); SHOW(heater_step(&s, 21, 20));""",
    )
    assert u == pytest.approx([5] * 52, abs=1e-2)
    assert faults == 3
    assert moved == pytest.approx(5 + 0.2 * 9 + 0.15 + 20 / 4, abs=1e-2)  # P, I and D of the step


@pytest.mark.parametrize("format_name", ["int32", "float32"])
def test_a_matrix_controller_starts_safely(format_name, tmp_path):
    inputs = [TWO_HEATERS["inputs"][0], TWO_HEATERS["inputs"][1] | {"safe": 10}]
    code = generate(spec(TWO_HEATERS, inputs=inputs, code__format=format_name), tmp_path).manifest[
        "code"
    ]
    kind, cold = ("float", 22) if "float" in format_name else ("int32_t", 22 / code["y_lsb"][0])
    first = "bad" if kind == "float" else "y"
    u = printed(
        tmp_path,
        "two_heaters",
        f"""{kind} y[] = {{{cold}, {cold}}}, u[2];
        {kind} bad[] = {{{cold}, {"NAN" * (kind == "float") or 0}}};
        two_heaters_start(&s, {first});
        for (int t = 0; t < 50; t++) {{
            two_heaters_step(&s, y, t ? y : {first}, u); SHOW(u[0]); SHOW(u[1]);
        }}""",
    )
    assert u.reshape(-1, 2) * code["u_lsb"] == pytest.approx(np.tile([0, 10], (50, 1)), abs=1e-2)


def test_a_safe_value_outside_the_range_is_refused():
    with pytest.raises(InputError, match=r"signals\.u_safe: lies outside"):
        spec(signals__u_safe=101.0)
    with pytest.raises(InputError, match=r"inputs\[0\].safe: lies outside"):
        spec(TWO_HEATERS, inputs=[each | {"safe": -1} for each in TWO_HEATERS["inputs"]])


@pytest.mark.parametrize("format_name", ["int16", "float32"])
def test_the_example_starts_safe_holds_goes_safe_and_resumes(format_name, tmp_path):
    tables = tomllib.loads((ROOT / "tests/faults/cold_start_heater.toml").read_text())
    generate(
        spec(tables, controller={"kp": 6.0, "ki": 0.06}, limits={}, code__format=format_name),
        tmp_path,
    )
    main = export(tmp_path, "example")["example"][0]

    def columns(*flags):
        cc(*STRICT, *flags, "-I.", "heat.c", main, "-o", "main", cwd=tmp_path)
        return np.loadtxt(run(tmp_path / "main").splitlines()[1:], delimiter=",").T[2:]

    y, u = columns("-DHEAT_FAILS_AT=0")
    assert (y[0], u[:20].max()) == (20, 0)  # 60 − 0.8 · 50
    assert y[-1] == pytest.approx(62, abs=0.05)
    _, u = columns("-DHEAT_FAILS_AT=300")
    assert u[299] > 30
    assert (set(u[300:309]), set(u[309:320])) == ({u[299]}, {0})
    assert u[320:].max() > 30
    main.write_text(re.sub(r"(#define HEAT_SETPOINT) .*", r"\1 20", main.read_text()))
    assert columns()[1].max() <= 1e-3
