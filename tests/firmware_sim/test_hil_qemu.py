"""The loop through real firmware on an emulated Cortex-M4, over a pty."""

import json
import random
from collections import Counter

import pytest

from superstable.frontend.commands.board import hil

from hil_support import arm_firmware, command, faulty_line, on_qemu, project
from support import failed

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hil")
    project(folder)
    return folder, arm_firmware(folder)


class Gremlin:
    """Spoils about one frame in `period`, with each kind of fault in turn."""

    FAULTS = ("lost", "doubled", "flipped", "cut", "late", "stale", "noise")

    def __init__(self, seed, period):
        self.random, self.period = random.Random(seed), period
        self.done, self.earlier, self.held = Counter(), [], b""

    def __call__(self, number, frame):
        self.earlier.append(frame)
        held, self.held = self.held, b""
        if self.random.randrange(self.period):
            return frame + held
        fault = self.FAULTS[self.done.total() % len(self.FAULTS)]
        self.done[fault] += 1
        at = self.random.randrange(1, len(frame) - 1)
        flipped = frame[at] ^ 1 << self.random.randrange(8)
        self.held = frame if fault == "late" else b""
        arrives = {
            "doubled": frame * 2,
            "flipped": frame[:at] + bytes([flipped]) + frame[at + 1 :],
            "cut": frame[:at],
            "stale": self.earlier[0] + self.random.choice(self.earlier) + frame,
            "noise": self.random.randbytes(60) + frame,
        }
        return held + arrives.get(fault, b"")


def test_ten_thousand_steps_over_a_faulty_line(built):
    """A step made twice, or not at all, would part the integrator from the reference's."""
    folder, firmware = built
    out, back = Gremlin(1, 300), Gremlin(2, 300)
    with on_qemu(firmware) as board, faulty_line(board.port, out, back) as port:
        done = command("hil", folder, "--port", port, "--steps", 10_000, "--strict", "--json")
    assert done.exit_code == 0, done.output
    found = json.loads(done.stdout)
    details = {check["name"]: check["detail"] for check in found["checks"]}
    assert found["hil"]["steps"] == 10_000
    assert details["reference"].startswith(f"{found['hil']['calls']} calls agree")
    assert "10000 unclamped samples" in details["simulation"]
    assert min(found["reached"].values()) > 0.9
    assert all(side.done[fault] >= 3 for side in (out, back) for fault in Gremlin.FAULTS)
    assert found["hil"]["retries"] >= out.done["lost"] + out.done["flipped"]
    assert found["hil"]["corrupt_replies"] >= back.done["flipped"]


def test_a_reset_is_named_and_the_next_run_passes(built):
    folder, firmware = built
    with on_qemu(firmware) as board:

        def press_reset(number, frame):
            if number == 600:
                board.reset()
            return frame

        with faulty_line(board.port, press_reset) as port:
            result = hil(folder, port)
            assert failed(result) == {"link"}
            assert "the board was reset" in next(c.detail for c in result.checks if not c.passed)
            assert hil(folder, port, steps=50).passed


def test_floats_on_the_fpu_straight_through_the_pty(tmp_path):
    project(tmp_path, code__format="float32")
    with on_qemu(arm_firmware(tmp_path)) as board:
        result = hil(tmp_path, board.port, steps=200)
    assert result.verdict == "proved", result.checks
    assert result.manifest["hil"]["steps"] == 200
