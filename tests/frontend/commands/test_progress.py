"""What a terminal shows during long work, and what Ctrl-C leaves."""

import contextlib
import logging
import os
import select
import signal
import subprocess
import sys
import time

import pytest

from superstable.frontend import build

from support import ROOT, cli, spec, spec_file


def test_a_build_logs_its_stages_in_order(caplog):
    with caplog.at_level(logging.INFO, "superstable"):
        build(spec(design={"order": 2}, controller=None))
    first_words = list(dict.fromkeys(message.split()[0] for message in caplog.messages))
    assert first_words == ["searching", "tuning", "rounding", "proving", "compiling"]
    assert {"searching order 2 of 2", "proving envelope 1 of 2"} <= set(caplog.messages)


def test_a_pipe_gets_no_progress(tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    done = cli("design", spec_file(tmp_path), "--json")
    assert (done.exit_code, done.stderr) == (0, "")


def interrupted(folder, awaited, *arguments):
    """Press Ctrl-C once the terminal shows `awaited`. Returns the status and all that it showed."""
    far, near = os.openpty()
    command = [sys.executable, "-m", "superstable.frontend", *map(str, arguments)]
    env = os.environ | {"TMPDIR": str(folder), "TERM": "xterm", "COLUMNS": "120"}
    # A test run in the background would hand down an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    child = subprocess.Popen(command, stdout=near, stderr=near, env=env, start_new_session=True)
    signal.signal(signal.SIGINT, previous)
    os.close(near)
    shown, sent, deadline = b"", False, time.monotonic() + 300
    try:
        with contextlib.suppress(OSError):  # Raised once no process has the terminal open.
            while select.select([far], [], [], max(deadline - time.monotonic(), 0))[0]:
                if not (more := os.read(far, 4096)):
                    break
                shown += more
                if awaited in shown and not sent:
                    os.killpg(child.pid, signal.SIGINT)
                    sent = True
        assert time.monotonic() < deadline, "a process outlived Ctrl-C"
        return child.wait(60), shown
    finally:
        child.kill()
        child.wait()
        os.close(far)


@pytest.mark.slow
def test_a_terminal_shows_the_stage_and_ctrl_c_leaves_nothing(tmp_path):
    arguments = "build", ROOT / "examples/hotend.toml", "-o", tmp_path / "out"
    status, shown = interrupted(tmp_path, b"building: tuning", *arguments)
    assert status == 130, shown
    assert b"Traceback" not in shown
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")  # The cursor is back.
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_ctrl_c_ends_the_workers_of_a_sweep(tmp_path):
    values = "--vary", "sensitivity", "--values", "1.4:2:1000", "--jobs", 2
    status, shown = interrupted(tmp_path, b"%", "sweep", ROOT / "examples/motor.toml", *values)
    assert status == 130, shown
