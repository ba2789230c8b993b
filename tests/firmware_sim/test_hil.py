"""The board's C and the host's side of the link, with the firmware compiled for the host."""

import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

from superstable.firmware_sim import Reference, Simulator
from superstable.firmware_sim.board import frames
from superstable.firmware_sim.board.firmware_files import board_files, identity
from superstable.firmware_sim.board.frames import Decoder, Frame
from superstable.firmware_sim.board.runner import Board
from superstable.firmware_sim.board.serial_link import Link, open_port
from superstable.firmware_sim.calls import STEP
from superstable.firmware_sim.checks.agreement import agreement
from superstable.firmware_sim.open_loop import open_loop_calls
from superstable.frontend import generate, verify
from superstable.frontend.commands.board import hil, replay

from hil_support import (
    command,
    faulty_line,
    host_firmware,
    on_host,
    process,
    project,
    pty,
    replies_on_avr,
)
from shared_builds import shared_builds  # noqa: F401
from support import FORMATS, STRICT, TWO_HEATERS, failed, run, spec


@pytest.fixture(autouse=True)
def no_bootloader(monkeypatch):
    monkeypatch.setattr("superstable.firmware_sim.board.serial_link._BOOT_SILENCE", 0)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hil")
    return folder, project(folder), host_firmware(folder)


def complaint(result, name):
    assert failed(result) == {name}
    assert result.verdict == "failed"
    return next(check.detail for check in result.checks if not check.passed)


@pytest.mark.parametrize("kind", FORMATS)
def test_a_board_closes_the_loop_as_the_simulator_does(tmp_path, kind):
    result = project(tmp_path, code__format=kind)
    implementation, random = result.implementation, np.random.default_rng(0)
    inputs = result.spec.problem.plant, np.full(150, 2.0), *random.uniform(-1, 1, (2, 150))
    options = {"initial": 0.3, "rest": (0.25, 0.5)}
    with Simulator("heater", result.files, implementation) as simulator:
        expected = simulator.loop(*inputs, **options)
    calls = open_loop_calls(implementation, length=8)
    with on_host(host_firmware(tmp_path)) as path, open_port(path, 115_200, 10) as port:
        link = Link(port, 10)
        link.greet(identity(implementation))
        board = Board(link, implementation)
        trace, answers = board.loop(*inputs, **options), board.run(calls)
    for signal in ("output", "r", "y", "u"):
        assert np.array_equal(getattr(trace, signal), getattr(expected, signal))
    assert agreement("reference", implementation, calls, answers).passed
    assert (answers.faults is not None and answers.faults.any()) == kind.startswith("float")


def test_a_board_runs_a_matrix_controller_and_its_log_is_replayed(tmp_path):
    program = project(tmp_path, TWO_HEATERS).code.program
    with on_host(host_firmware(tmp_path)) as port:
        assert hil(tmp_path, port, steps=600).verdict == "proved"
    reference, log = Reference(program), tmp_path / "log.csv"
    readings = np.random.default_rng(0).integers(44_000, 46_000, (40, 4)).tolist()
    rows = np.array([[*x, *reference.call(STEP, [*x, 0, 0])] for x in readings])
    for error, failing in ((0, set()), (1, {"replay"})):
        rows[30, 5] += error
        np.savetxt(log, rows, "%d", ",", header="r0,r1,y0,y1,u0,u1", comments="")
        assert failed(replay(tmp_path, log)) == failing


@pytest.mark.system
@pytest.mark.parametrize("kind", FORMATS)
def test_the_boards_c_is_prefixed_and_needs_no_library(tmp_path, kind):
    project(tmp_path, code__format=kind)
    place = tmp_path / "firmware"
    run("avr-gcc", "-mmcu=atmega328p", *STRICT, "-c", "heater_hil.c", cwd=place)
    symbols = [line.split()[-1] for line in run("avr-nm", place / "heater_hil.o").splitlines()]
    assert all(symbol.startswith(("heater_", "__")) for symbol in symbols)


@pytest.mark.system
def test_the_sketch_links_against_the_arduino_core(built, tmp_path):
    folder, result, _ = built
    paths = {f"heater_hil/heater_hil.{end}" for end in ("ino", "c", "h")}
    assert set(board_files("heater", result.implementation)) == paths
    avr, place = "/usr/share/arduino/hardware/arduino/avr", folder / "firmware"
    core = ["main.cpp", "HardwareSerial.cpp", "HardwareSerial0.cpp", "Print.cpp", "abi.cpp"]
    core += ["wiring.c", "hooks.c"]
    run(
        *("avr-gcc", "-mmcu=atmega328p", "-DF_CPU=16000000L", "-DDECIMAL_DIG=9", "-Os"),
        *("-std=gnu++11", "-ffunction-sections", "-Wl,--gc-sections", "-o", tmp_path / "uno.elf"),
        *(f"-I{avr}/cores/arduino", f"-I{avr}/variants/standard", "-include", "Arduino.h"),
        *(f"{avr}/cores/arduino/{name}" for name in core),
        *(place / "heater.c", place / "heater_hil.c", "-x", "c++", place / "heater_hil.ino"),
    )
    assert "heater_step" in run("avr-nm", tmp_path / "uno.elf")


@pytest.mark.system
@pytest.mark.parametrize("kind", ["int16", "int32"])
def test_the_replies_are_the_same_where_int_has_16_bits(tmp_path, kind):
    project(tmp_path, code__format=kind)
    values = np.random.default_rng(0).integers(-300, 300, (20, 2)).astype(kind)
    script = Frame(frames.HELLO, 0xFFFF_FFF8).encode() + b"".join(
        Frame(STEP, (0xFFFF_FFF9 + i) % 2**32, row.tobytes()).encode() * 2
        for i, row in enumerate(values)
    )
    expected = subprocess.run(host_firmware(tmp_path), input=script, capture_output=True).stdout
    assert [frame.kind for frame in Decoder().feed(expected)[1:]] == [frames.DONE] * 40
    assert replies_on_avr(tmp_path, script) == expected


def test_the_board_makes_each_call_once_and_only_when_intact(built):
    _, result, program = built

    def step(number, payload=b"\x7e\x00\x7d\x00"):
        return Frame(STEP, number, payload).encode()

    hello, second = Frame(frames.HELLO, 2**32 - 1).encode(), step(1)
    flips = b"".join(
        second[:i] + bytes([second[i] ^ 1 << bit]) + second[i + 1 :]
        for i in range(1, len(second) - 1)
        for bit in range(8)
    )
    echo, long = Frame(frames.DONE, 1).encode(), step(1, bytes(300))
    script = [step(0), hello, step(0), step(0), hello, step(0), flips, echo, long]
    script += [step(2), step(1, b"\0"), second, step(0)]
    sent = subprocess.run(program, input=b"".join(script), capture_output=True, check=True).stdout
    reference = Reference(result.implementation)
    first, then = (reference.step(0x7E, 0x7D).to_bytes(2, "little", signed=True) for _ in "12")
    assert first != then
    welcome = Frame(frames.WELCOME, 2**32 - 1, b"\1" + identity(result.implementation))
    done = Frame(frames.DONE, 0, first)
    decoder = Decoder()
    assert [frame for byte in sent for frame in decoder.feed(bytes([byte]))] == [
        *(Frame(frames.NOT_GREETED, 0), welcome, done, done, welcome, done),
        *(Frame(frames.OUT_OF_ORDER, 2), Frame(frames.MALFORMED, 1)),
        *(Frame(frames.DONE, 1, then), Frame(frames.OUT_OF_ORDER, 0)),
    ]


def test_enough_steps_reach_what_verify_reaches(built):
    folder, _, program = built
    with on_host(program) as port:
        needed = int(hil(folder, port, steps=1).checks[-1].detail.split("--steps ")[1])
        result = hil(folder, port, steps=needed)
    expected = verify(folder)
    assert result.checks[-1] == next(c for c in expected.checks if c.name == "simulation")
    assert result.manifest["reached"] == expected.manifest["reached"]


def test_the_handshake_waits_for_a_board_that_is_starting(built, tmp_path):
    folder, _, program = built

    def booting(number, frame):
        return frame if number >= 2 else b""

    def banner(number, frame):
        return frame if number else b"boot ~ v1.0 }\r\n" + frame

    with on_host(program) as board, faulty_line(board, booting, banner) as port:
        done = command("hil", folder, "--port", port, "--steps", 20, "--junit", tmp_path / "j.xml")
    assert done.exit_code == 0, done.output
    names = {case.get("name") for case in ElementTree.parse(tmp_path / "j.xml").iter("testcase")}
    assert names >= {"manifest", "source", "handshake", "link", "reference", "simulation"}


@pytest.mark.parametrize("change", [{"controller__ki": 0.151}, {"signals__u_range": [-99, 100]}])
def test_another_controller_is_refused(built, tmp_path, change):
    generate(spec(**change), tmp_path)
    with on_host(built[2]) as port:
        assert "another controller" in complaint(hil(tmp_path, port), "handshake")


def test_wrong_code_behind_the_right_handshake_fails_and_is_saved(tmp_path):
    project(tmp_path)
    other = generate(spec(controller__ki=0.151)).files["heater.c"]
    (tmp_path / "firmware/heater.c").write_text(other)
    with on_host(host_firmware(tmp_path)) as port:
        done = command("hil", tmp_path, "--port", port, "--steps", 20)
    assert done.exit_code == 1
    assert "FAILED reference" in " ".join(done.stdout.split())
    assert failed(replay(tmp_path, tmp_path / "failed/heater-input.csv")) == {"replay"}


def test_a_silent_board_fails_a_check(built):
    with pty() as (_, port):
        done = command("hil", built[0], "--port", port, "--timeout", 0.2, "--json")
    assert done.exit_code == 1
    assert "silent for 0.2 s" in json.loads(done.stdout)["checks"][-1]["detail"]


@pytest.mark.parametrize("data", ["os.read(0, 99)", "b'y' * 99"])
def test_an_echo_or_endless_chatter_is_no_board(built, data):
    with on_host(sys.executable, "-c", f"import os\nwhile True: os.write(1, {data})") as port:
        with open_port(port, 115_200, 60) as line:  # Wait until it has started.
            line.write(b"?")
            assert any(line.read(1) for _ in range(10_000))
        assert "no valid reply" in complaint(hil(built[0], port, timeout=0.5), "handshake")


def test_a_board_that_stops_answering(built):
    folder, _, program = built
    with (
        on_host(program) as board,
        faulty_line(board, to_host=lambda number, frame: frame if number < 30 else b"") as port,
    ):
        assert "crashed or hung" in complaint(hil(folder, port, timeout=1), "link")


def test_a_board_that_is_unplugged(built):
    folder, _, program = built
    far, near = os.openpty()
    with process(program, stdin=far, stdout=far) as child:
        os.close(far)
        result = hil(folder, os.ttyname(near), progress=lambda share: share > 0.01 and child.kill())
    os.close(near)
    assert "the port failed" in complaint(result, "link")


def test_a_port_in_use_is_refused(built):
    with pty() as (_, port), open_port(port, 9600, 1):
        done = command("hil", built[0], "--port", port)
    assert done.exit_code == 2
    assert "close the serial monitor" in done.stderr


@pytest.mark.parametrize(
    ("port", "options", "cause"),
    [
        ("absent", [], "No such file"),
        ("heater.c", [], "cannot be opened as a serial port"),
        ("absent", ["--steps", 0], "steps: "),
        ("absent", ["--baud", 0], "baud: "),
        ("absent", ["--timeout", "nan"], "timeout: "),
    ],
)
def test_bad_input(built, port, options, cause):
    done = command("hil", built[0], "--port", built[0] / port, *options)
    assert done.exit_code == 2
    assert cause in done.stderr
