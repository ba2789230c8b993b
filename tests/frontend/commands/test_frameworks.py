"""What `export` writes for Zephyr, ESP-IDF and Arduino cores, built against stand-ins for them."""

import re
import shutil

import pytest

from superstable.frontend import export

from shared_builds import shared_builds  # noqa: F401
from support import ROOT, STRICT, cc, run

M4 = "-mthumb -mcpu=cortex-m4 -mfpu=fpv4-sp-d16 -mfloat-abi=hard"
# As in Zephyr, every flag is on zephyr_interface, and a library has them only if it links that.
ZEPHYR = f"""
add_library(zephyr_interface INTERFACE)
target_compile_options(zephyr_interface INTERFACE {M4})
target_link_libraries(app PRIVATE zephyr_interface)
function(zephyr_include_directories)
  target_include_directories(zephyr_interface INTERFACE ${{ARGV}})
endfunction()
macro(zephyr_library)
  add_library(module STATIC "")
  target_link_libraries(module PUBLIC zephyr_interface)
endmacro()
function(zephyr_library_sources)
  target_sources(module PRIVATE ${{ARGV}})
endfunction()
"""
ESP_IDF = f"""
target_compile_options(app PRIVATE {M4})
function(idf_component_register)
  cmake_parse_arguments(GIVEN "" "" "SRCS;INCLUDE_DIRS" ${{ARGN}})
  add_compile_options({M4})
  add_library(component STATIC ${{GIVEN_SRCS}})
  target_include_directories(component PUBLIC ${{GIVEN_INCLUDE_DIRS}})
endfunction()
"""
CMAKE = "cmake/heater_pid"
# What comes first, the folder to add, and the targets to link.
PROJECTS = {
    "flags on the target": (
        f"target_compile_options(app PRIVATE {M4})",
        CMAKE,
        "heater_pid::selftest",
    ),
    "cmake under zephyr": (ZEPHYR, CMAKE, "heater_pid::controller heater_pid::selftest"),
    "zephyr module": (ZEPHYR, "zephyr/heater_pid_controller", "module"),
    "esp-idf component": (ESP_IDF, "esp-idf/heater_pid_controller", "component"),
}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported") / "out"
    export(shutil.copytree(ROOT / "tests/released/ab1665d/heater_pid", folder))
    return folder


def cmake_project(folder, languages, text):
    start = f"cmake_minimum_required(VERSION 3.20)\nproject(firmware {languages})\n"
    (folder / "CMakeLists.txt").write_text(start + text)


@pytest.mark.system
@pytest.mark.parametrize("project", PROJECTS)
def test_every_object_is_compiled_for_the_firmwares_processor(out, tmp_path, project):
    first, folder, targets = PROJECTS[project]
    cmake_project(
        tmp_path,
        "C",
        f"""add_executable(app main.c)
        {first}
        add_subdirectory("{out / folder}" added)
        target_link_libraries(app PRIVATE {targets} gcc)
        target_link_options(app PRIVATE {M4} -nostdlib -e main)
        """,
    )
    (tmp_path / "main.c").write_text(
        '#include "heater_pid.h"\n#include "heater_pid_selftest.h"\n'
        "int main(void) { return heater_pid_selftest(); }\n"
    )
    cross = "SYSTEM_NAME=Generic", "C_COMPILER=arm-none-eabi-gcc", "C_FLAGS=-ffreestanding"
    cross += ("TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY",)
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build", *(f"-DCMAKE_{x}" for x in cross))
    static = ["heater_pid_controller"] * (project == "cmake under zephyr")
    run("cmake", "--build", tmp_path / "build", "--target", "app", *static)
    objects = list(tmp_path.rglob("heater_pid*.obj"))
    assert len(objects) == 2 + len(static)
    for path in objects:
        attributes = run("arm-none-eabi-readelf", "-A", path)
        assert "Tag_CPU_arch: v7E-M" in attributes
        assert "Tag_ABI_VFP_args: VFP registers" in attributes


@pytest.mark.system
def test_cmake_still_builds_alone_and_for_a_project_without_c(out, tmp_path):
    linked = "target_link_libraries(app PRIVATE heater_pid::selftest)"
    cmake_project(
        tmp_path,
        "CXX",
        f'add_subdirectory("{out / CMAKE}" added)\nadd_executable(app a.cpp)\n{linked}',
    )
    (tmp_path / "a.cpp").write_text(
        '#include "heater_pid_selftest.h"\nint main() { return heater_pid_selftest(); }\n'
    )
    for source, build in ((tmp_path, tmp_path / "app"), (out / CMAKE, tmp_path / "alone")):
        run("cmake", "-S", source, "-B", build)
        run("cmake", "--build", build)
    run(tmp_path / "app/app")
    assert (tmp_path / "alone/libheater_pid_controller.a").exists()


def test_the_zephyr_module_and_the_component_hold_all_that_they_name(out):
    module = out / "zephyr/heater_pid_controller"
    manifest = (module / "zephyr/module.yml").read_text().splitlines()[1:]
    assert manifest == ["name: heater_pid_controller", "build:", "  cmake: ."]
    for folder in (module, out / "esp-idf/heater_pid_controller"):
        named = re.findall(r"src/\w+\.c", (folder / "CMakeLists.txt").read_text())
        assert {folder / name for name in named} == set(folder.rglob("*.c"))
        assert (folder / "src/heater_pid.c").read_text() == (out / "heater_pid.c").read_text()


# A core without LED_BUILTIN, whose analog input is at full scale, and whose clock runs too fast.
CORE = """
#include <stdio.h>
enum { A0 = 36, OUTPUT = 1, HIGH = 1 };
static int pwm_range = PWM_RANGE, bits = BITS, pin;
static unsigned long now;
unsigned long micros(void) { return now += 10000000; }
void pinMode(int number, int mode) { (void)number, (void)mode; }
void digitalWrite(int number, int level) { (void)number, (void)level; }
void analogWrite(int number, int duty) { pin = number, (void)duty; }
int analogRead(int number) { return number == A0 ? (1 << bits) - 1 : 0; }
#ifdef ESP8266
void analogWriteRange(int range) { pwm_range = range; }
#else
void analogReadResolution(int asked) { bits = asked; }
#endif
#include "examples/heater_pid_loop/heater_pid_loop.ino"
int main(void)
{
    setup();
    loop();
    printf("%f %d %d", heater_pid_read_sensor(), pwm_range, pin);
    return 0;
}
"""


@pytest.mark.parametrize(
    "core",
    [
        "ESP32 BITS=12 PWM_RANGE=255",
        "ESP32 BITS=13 PWM_RANGE=255 LED_BUILTIN=2",
        "ESP8266 BITS=10 PWM_RANGE=1023 LED_BUILTIN=2",
    ],
)
def test_the_sketch_assumes_no_resolution_and_no_led(out, tmp_path, core):
    library = out / "arduino/heater_pid"
    (tmp_path / "core.c").write_text(CORE)
    flags = [*STRICT, *(f"-D{x}" for x in core.split()), "-I", library, "-I", library / "src"]
    flags += ["-Wno-strict-prototypes"]  # A sketch is C++, where () means no arguments.
    cc(*flags, tmp_path / "core.c", library / "src/heater_pid.c", "-o", tmp_path / "sketch")
    reading, pwm_range, pin = map(float, run(tmp_path / "sketch").split())
    assert (reading, pwm_range) == (150, 255)  # 150 is the top of y_range.
    assert not 6 <= pin <= 11  # the pins of the flash memory
