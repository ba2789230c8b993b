"""What `export` writes is compiled and run: by gcc, by CMake, and on a simulated Arduino Uno."""

import io
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import typer
from scipy.signal import lfilter
from typer.testing import CliRunner

from superstable.codegen.emit.environment import MARKER
from superstable.frontend import generate
from superstable.frontend.cli import export as cli_export
from superstable.frontend.commands.export import export

from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, OBJECT, STRICT, TWO_HEATERS, cc, run, spec, symbols

ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
MAIN = "-DHEATER_SELFTEST_MAIN"
UNO = ["-mmcu=atmega328p", "-Os", "-ffunction-sections", "-fdata-sections"]
AVR_FORMATS = ["int16", "int32", "float32"]  # Its double has 32 bits.


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """By format, a folder with every kind. The loop rests away from zero, and has a rate limit."""
    folders = {}
    for kind in FORMATS:
        folders[kind] = tmp_path_factory.mktemp(kind)
        away = {"signals__y_rest": 20.0, "signals__u_rest": 10.0, "signals__u_rate": 80.0}
        generate(spec(code__format=kind, **away), folders[kind])
        export(folders[kind])
    return folders


@pytest.fixture
def folder(exported, tmp_path):
    """A controller with nothing exported yet."""
    for path in exported["int16"].glob("heater.*"):
        shutil.copy(path, tmp_path)
    return tmp_path


def command(*arguments):
    app = typer.Typer()
    app.command()(cli_export.export)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def mutants(source):
    """The C with each coefficient in turn about 1 % off."""
    for found in re.finditer(r"#define (HEATER_[EPFW]\d+) (\S+)", source):
        yield found[1], f"{source[: found.end(2)]} / 100 * 101{source[found.end(2) :]}"


def passes_selftest(out, source, work, *flags, selftest=None):
    """`selftest` is an object file to link in place of its source."""
    selftest = selftest or out / "selftest/heater_selftest.c"
    (work / "heater.c").write_text(source)
    cc(*flags, MAIN, "-I", out, work / "heater.c", selftest, "-o", work / "test")
    return {0: True, 1: False}[subprocess.run(work / "test").returncode]


@pytest.mark.parametrize("kind", FORMATS)
def test_selftest_passes_the_controller_and_fails_every_mutant(exported, tmp_path, kind):
    out = exported[kind]
    source, selftest = (out / "heater.c").read_text(), out / "selftest/heater_selftest.c"
    assert passes_selftest(out, source, tmp_path, *STRICT, "-O2")
    assert passes_selftest(out, source, tmp_path, "-O3", "-march=native", "-ffp-contract=fast")
    wrong = dict(mutants(source))
    assert len(wrong) >= 5
    wrong["rate"] = re.sub(r"(#define HEATER_U_RATE \S+)", r"\1 / 100 * 101", source)
    if "float" in kind:
        wrong["faults"] = source.replace("s->faults++", "")
    cc(MAIN, "-I", out, "-c", selftest, "-o", built := tmp_path / "selftest.o")
    passing = (x for x in wrong if passes_selftest(out, wrong[x], tmp_path, selftest=built))
    assert list(passing) == []


def test_selftest_is_prefixed_and_needs_no_library(exported, tmp_path):
    for out in exported.values():
        source = out / "selftest/heater_selftest.c"
        cc(*STRICT, *OBJECT, "-ffreestanding", "-I", out, source, "-o", tmp_path / "test.o")
        names = symbols(tmp_path / "test.o")
        assert "heater_selftest" in names
        assert all(name.startswith("heater_") for name in names)
        texts = (path.read_text() for path in out.rglob("*") if path.is_file())
        assert set(re.findall(r"#define ([^_]+)_", "".join(texts))) == {"HEATER"}


def example(out, work, *flags):
    """The columns time, r, y and u."""
    sources = [out / "heater.c", out / "example/heater_main.c"]
    cc(*STRICT, *flags, "-I", out, *sources, "-o", work / "example")
    return np.loadtxt(io.StringIO(run(work / "example")), delimiter=",", skiprows=1).T


@pytest.mark.parametrize("kind", FORMATS)
def test_example_prints_the_start_up(exported, tmp_path, kind):
    time, r, y, u = example(exported[kind], tmp_path)
    pole = np.exp(-1 / 120)
    cold = 20 - 0.5 * 10  # where the plant waits with u = 0
    assert y == pytest.approx(
        cold + lfilter([0] * 11 + [0.5 * (1 - pole)], [1, -pole], u), abs=1e-5
    )
    assert u[0] == pytest.approx(80, abs=0.01)  # one sample of u_rate, from u_safe
    assert (r[-1], y[-1]) == pytest.approx((22, 22), abs=0.02)
    assert time.tolist() == list(range(len(time)))


@pytest.mark.system
def test_cmake_links_two_controllers_from_one_folder_into_cpp(folder, tmp_path_factory):
    project = tmp_path_factory.mktemp("a project")
    out = project / "generated code"
    shutil.copytree(folder, out)
    generate(spec(name="fan", code__format="float32"), out)
    heater, fan = (export(out, name=name) for name in ("heater", "fan"))
    assert not any(set(heater[kind]) & set(fan[kind]) for kind in heater)
    (project / "CMakeLists.txt").write_text(
        """cmake_minimum_required(VERSION 3.10)
        project(firmware CXX)
        add_subdirectory("generated code/cmake/heater")
        include("generated code/cmake/fan.cmake")
        include("generated code/cmake/heater.cmake")
        add_executable(heater main.cpp)
        target_link_libraries(heater PRIVATE heater::controller heater::selftest fan::selftest)
        """
    )
    (project / "main.cpp").write_text(
        """#include "heater.h"
        #include "heater_selftest.h"
        #include "fan_selftest.h"
        int main() { heater_state s; heater_init(&s); return heater_selftest() || fan_selftest(); }
        """
    )
    build = project / "build"
    run("cmake", "-S", project, "-B", build, f"-DCMAKE_C_FLAGS={' '.join(STRICT)}")
    run("cmake", "--build", build, "--target", "heater", "fan_example")
    run(build / "heater")
    assert run(build / "fan_example").startswith("time,r,y,u\n0,2,0,")


@pytest.fixture(scope="module")
def uno(tmp_path_factory):
    """A function that builds a sketch with the Arduino core, in the way the IDE does."""
    work, core = tmp_path_factory.mktemp("core"), ARDUINO / "cores/arduino"
    flags = [*UNO, "-DF_CPU=16000000L", "-I", core, "-I", ARDUINO / "variants/standard"]
    cpp = ["avr-g++", *flags, "-std=gnu++11", "-fno-exceptions", "-fno-threadsafe-statics"]
    run("avr-gcc", *flags, "-c", *core.glob("wiring*.c"), core / "hooks.c", cwd=work)
    parts = ("main", "abi", "Print", "HardwareSerial", "HardwareSerial0")
    run(*cpp, "-c", *(core / f"{part}.cpp" for part in parts), cwd=work)
    run("avr-ar", "rc", "core.a", *work.glob("*.o"), cwd=work)

    def build(sketch, sources, into, *more):
        include = ["-I", sources]
        run("avr-gcc", *UNO, *STRICT, *include, "-c", *sources.glob("*.c"), cwd=into)
        as_cpp = ["-Wall", "-Wextra", "-Werror", "-include", "Arduino.h", "-xc++"]
        run(*cpp, *include, *as_cpp, "-c", sketch, "-o", "sketch.o", cwd=into)
        inputs = [*more, *into.glob("*.o"), work / "core.a"]
        run("avr-gcc", *UNO, "-Wl,--gc-sections", *inputs, "-lm", "-o", "sketch.elf", cwd=into)
        text, data, bss = map(int, run("avr-size", into / "sketch.elf").split()[6:9])
        assert text + data < 16384
        assert data + bss < 1024
        return into / "sketch.elf"

    return build


# The first delay() drains the serial port and then stops the simulator.
HALT = """
#include <avr/interrupt.h>
#include <avr/sleep.h>
void __real_delay(unsigned long);
void __wrap_delay(unsigned long ms) { __real_delay(ms / 20); cli(); sleep_mode(); }
"""


@pytest.mark.system
@pytest.mark.parametrize("kind", AVR_FORMATS)
def test_selftest_sketch_on_an_uno_passes_and_fails_a_mutant(exported, uno, tmp_path, kind):
    library = shutil.copytree(exported[kind] / "arduino/heater", tmp_path / "heater")
    (tmp_path / "halt.c").write_text(HALT)

    def serial_output():
        sketch = library / "examples/heater_check/heater_check.ino"
        image = uno(sketch, library / "src", tmp_path, "halt.c", "-Wl,--wrap=delay")
        simavr = ["simavr", "-m", "atmega328p", "-f", "16000000", image]
        done = subprocess.run(simavr, capture_output=True, text=True, timeout=120)
        return done.stdout + done.stderr

    assert "heater: self-test passed" in serial_output()
    source = library / "src/heater.c"
    source.write_text(dict(mutants(source.read_text()))["HEATER_E0"])
    assert re.search(r"heater: self-test FAILED at call [1-9]", serial_output())


@pytest.mark.system
@pytest.mark.parametrize("kind", AVR_FORMATS)
@pytest.mark.parametrize(
    ("sketch", "sources"),
    [
        ("arduino/heater/examples/heater_loop/heater_loop.ino", "arduino/heater/src"),
        ("hil/heater_hil/heater_hil.ino", "hil/heater_hil"),
    ],
    ids=["loop", "hil"],
)
def test_sketches_link_for_an_uno(exported, uno, tmp_path, kind, sketch, sources):
    out = exported[kind]
    assert " T heater_step" in run("avr-nm", uno(out / sketch, out / sources, tmp_path))
    assert (out / sources / "heater.c").read_bytes() == (out / "heater.c").read_bytes()


@pytest.mark.system
def test_a_matrix_controllers_library_runs_on_an_uno(uno, tmp_path):
    generate(spec(TWO_HEATERS), tmp_path)
    export(tmp_path, "arduino")
    library = tmp_path / "arduino/two_heaters"
    loop, check = (f"examples/two_heaters_{x}/two_heaters_{x}.ino" for x in ("loop", "check"))
    assert " T two_heaters_start" in run("avr-nm", uno(library / loop, library / "src", tmp_path))
    (tmp_path / "halt.c").write_text(HALT)
    image = uno(library / check, library / "src", tmp_path, "halt.c", "-Wl,--wrap=delay")
    simavr = ["simavr", "-m", "atmega328p", "-f", "16000000", image]
    done = subprocess.run(simavr, capture_output=True, text=True, timeout=120)
    assert "two_heaters: self-test passed" in done.stdout + done.stderr


def test_library_metadata(exported):
    library = exported["int16"] / "arduino/heater"
    lines = (library / "library.properties").read_text().splitlines()
    arduino = dict(line.split("=", 1) for line in lines if not line.startswith("#"))
    platformio = json.loads((library / "library.json").read_text())
    assert arduino.keys() >= {"author", "maintainer", "sentence", "paragraph", "url", "category"}
    assert all(arduino.values())  # arduino-lint takes an empty field, such as url, as an error.
    assert arduino["name"] == platformio["name"] == library.name
    assert arduino["version"] == platformio["version"]
    for header in [arduino["includes"], *platformio["headers"]]:
        assert (library / "src" / header).is_file()


def test_command_lists_what_it_writes_and_repeats_it_exactly(folder, exported):
    before = contents(folder)
    done = command(folder, "selftest", "cmake", "--json")
    listed = json.loads(done.stdout)["files"]
    assert list(listed) == ["cmake", "selftest"]
    assert contents(folder).keys() - before.keys() == {Path(p) for k in listed.values() for p in k}
    printed = command(folder, "all").stdout.splitlines()
    assert contents(folder) == contents(exported["int16"])
    assert len(printed) == len(contents(folder)) - len(before)
    assert all(MARKER in Path(path).read_text() for path in printed)
    assert sorted(p.name for p in folder.glob("*.*")) == ["heater.c", "heater.h", "heater.json"]


def test_exporting_again_follows_a_new_design(folder, tmp_path_factory):
    export(folder)
    generate(spec(controller__kp=8.0), folder)
    source, work = (folder / "heater.c").read_text(), tmp_path_factory.mktemp("work")
    assert not passes_selftest(folder, source, work)
    export(folder)
    assert passes_selftest(folder, source, work)
    assert (folder / "arduino/heater/src/heater.c").read_text() == source


def refused(folder, status, *arguments):
    before = contents(folder)
    done = command(folder, *arguments, "--json")
    assert done.exit_code == status
    assert contents(folder) == before
    return json.loads(done.stdout)["error"]


@pytest.mark.parametrize("path", ["example/heater_main.c", "arduino/heater/library.json", "hil"])
def test_a_file_of_the_users_is_left_alone(folder, path):
    (folder / path).parent.mkdir(parents=True, exist_ok=True)
    (folder / path).write_text("mine")
    assert f"{folder / path}: not written by superstable" in refused(folder, 2, "all")
    assert command(folder, "cmake").exit_code == 0


def test_refuses_what_is_not_proved(folder):
    source, manifest = folder / "heater.c", folder / "heater.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"verdict": "failed"}))
    assert "last build failed" in refused(folder, 1, "all")
    source.write_text(next(mutants(source.read_text()))[1])
    assert "heater.c is not the code that is proved" in refused(folder, 1, "all")
    source.unlink()
    assert "heater.c is missing" in refused(folder, 1, "all")


def test_bad_arguments(folder):
    assert "'make' is not a kind of export; choose from cmake" in refused(folder, 2, "make")
    assert "is not a folder" in refused(folder / "absent", 2, "all")
    assert "holds no fan.json" in refused(folder, 2, "all", "--name", "fan")
    generate(spec(name="fan"), folder)
    assert "several controllers (fan, heater)" in refused(folder, 2, "all")
