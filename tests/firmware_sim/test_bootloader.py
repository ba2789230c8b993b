"""`hil` and a board whose bootloader, like a Mega 2560's, starts its wait again at each byte."""

import contextlib
import os
import select
import threading

import pytest
import serial

from superstable.firmware_sim.board import serial_link
from superstable.frontend.commands.board import hil

from hil_support import host_firmware, process, project, pty
from shared_builds import shared_builds  # noqa: F401


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hil")
    project(folder)
    return folder, host_firmware(folder)


@contextlib.contextmanager
def mega(program, monkeypatch, first_wait, later_wait):
    """Yields the port. Opening it resets the board, as the DTR line does."""
    stop, open_port = threading.Event(), serial.Serial.open

    def boot():
        wait = first_wait
        while select.select([far], [], [], wait)[0] and not stop.is_set():
            os.read(far, 4096)
            wait = later_wait
        with process(program, stdin=far, stdout=far):
            stop.wait()

    def open_and_reset(self):
        open_port(self)
        board.start()

    board = threading.Thread(target=boot)
    monkeypatch.setattr(serial.Serial, "open", open_and_reset)
    with pty() as (far, port):
        try:
            yield port
        finally:
            stop.set()
            with open(os.open(port, os.O_WRONLY | os.O_NOCTTY), "wb") as line:
                line.write(b"\0")  # Ends the bootloader's wait.
            board.join()


def test_silence_lets_the_firmware_start(built, monkeypatch):
    folder, program = built
    with mega(program, monkeypatch, first_wait=1, later_wait=60) as port:
        assert hil(folder, port, steps=20).verdict == "proved"


def test_a_bootloader_that_caught_a_greeting_is_outwaited(built, monkeypatch):
    folder, program = built
    monkeypatch.setattr(serial_link, "_BOOT_SILENCE", 0)
    monkeypatch.setattr(serial_link, "_LONGEST_WAIT", 0.1)
    with mega(program, monkeypatch, first_wait=60, later_wait=0.7) as port:
        assert hil(folder, port, steps=20).verdict == "proved"
