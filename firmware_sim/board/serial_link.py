"""Requests and replies over a serial line that may lose, repeat or damage them."""

from __future__ import annotations

import contextlib
import errno
import math
import os
import secrets
import time
from collections.abc import Iterator
from typing import Protocol

from ...designer.errors import InputError, SuperstableError
from .frames import (
    DONE,
    HELLO,
    MALFORMED,
    NOT_GREETED,
    OUT_OF_ORDER,
    VERSION,
    WELCOME,
    Decoder,
    Frame,
)

# In seconds.
_POLL = 0.005  # the longest that one read blocks
_FIRST_WAIT = 0.25  # for a reply, until a round trip has been timed
_LEAST_WAIT = 0.02
_LONGEST_WAIT = 2.0
# Opening the port resets an Arduino. The bootloader of a Mega 2560 starts the firmware after about
# a second of silence, but once it has had a byte it waits much longer, and anew at each byte.
_BOOT_SILENCE = 2.0

_ERROR_REPLIES = {
    NOT_GREETED: "the board was reset, and the controller's state is lost; check its power "
    "supply and its watchdog",
    OUT_OF_ORDER: "the board lost count of the calls; check that nothing else uses the port",
    MALFORMED: "the board did not understand the call; export and flash its files again",
}
_ADVICE = {
    errno.EACCES: "ask for access to it, on Linux through the group dialout",
    errno.EBUSY: "close the serial monitor or whatever else uses it",
    errno.EAGAIN: "close the serial monitor or whatever else uses it",
}


class LinkError(SuperstableError):
    """The board is silent, was reset, or runs something else."""


class SerialPort(Protocol):
    """What is used of `serial.Serial`. Reads and writes must time out."""

    @property
    def in_waiting(self) -> int: ...
    def read(self, size: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> int | None: ...


@contextlib.contextmanager
def open_port(name: str, baud: int, timeout: float) -> Iterator[SerialPort]:
    import serial

    if not 0 < baud < 2**31:
        raise InputError(f"must be a positive number of bits per second, not {baud}", "baud")
    if not (math.isfinite(timeout) and 0 < timeout <= 3600):
        raise InputError(f"must be above 0 and at most 3600 seconds, not {timeout:g}", "timeout")
    try:
        port = serial.Serial(name, baud, timeout=_POLL, write_timeout=timeout, exclusive=True)
    except (OSError, ValueError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number else error
        advice = _ADVICE.get(number, "python -m serial.tools.list_ports lists the ports")
        raise InputError(f"{name}: cannot be opened as a serial port: {cause}; {advice}") from None
    try:
        yield port
    finally:
        # Closing waits for unsent bytes. On an unplugged port, each system fails in its own way.
        with contextlib.suppress(Exception):
            port.reset_output_buffer()
        with contextlib.suppress(OSError):
            port.close()


class Link:
    """One request at a time, sent again until it is answered or `timeout` seconds have passed.

    Sending again is safe, because the board acts on each sequence number once.
    """

    def __init__(self, port: SerialPort, timeout: float) -> None:
        self.calls = 0  # answered
        self.retries = 0  # of calls; the handshake may need some while the board starts
        self._port, self._timeout = port, timeout
        self._decoder = Decoder()
        self._wait = _FIRST_WAIT
        # A random start keeps frames that are left over from another run from matching.
        self._sequence = secrets.randbits(32)

    @property
    def corrupt(self) -> int:
        """Damaged frames received since the handshake."""
        return self._decoder.corrupt

    def greet(self, identity: bytes) -> None:
        """Raises `LinkError` unless the board runs the controller with this identity."""
        time.sleep(_BOOT_SILENCE)
        reply = self._exchange(HELLO, b"")
        if reply.kind != WELCOME or reply.payload[:1] != bytes([VERSION]):
            raise LinkError(
                "the board speaks another version of the protocol; export and flash its files again"
            )
        if reply.payload[1:] != identity:
            raise LinkError(
                f"the board runs another controller ({reply.payload[1:].hex()}, not "
                f"{identity.hex()}); export and flash this one"
            )
        self.retries = self._decoder.corrupt = 0

    def call(self, kind: int, payload: bytes, size: int) -> bytes:
        """Have the board make one call, and return the `size` bytes of its reply."""
        try:
            reply = self._exchange(kind, payload)
            if reply.kind != DONE or len(reply.payload) != size:
                raise LinkError(_ERROR_REPLIES.get(reply.kind, _ERROR_REPLIES[MALFORMED]))
        except LinkError as error:
            raise LinkError(f"call {self.calls}: {error}") from None
        self.calls += 1
        return reply.payload

    def _exchange(self, kind: int, payload: bytes) -> Frame:
        self._sequence = (self._sequence + 1) % 2**32
        request = Frame(kind, self._sequence, payload).encode()
        deadline, tries, heard = time.monotonic() + self._timeout, 0, 0
        # A bootloader that received HELLO needs a long silence to exit, so do not cap that wait.
        longest = min(math.inf if kind == HELLO else _LONGEST_WAIT, self._timeout / 4)
        try:
            while not tries or time.monotonic() < deadline:
                self._wait = min(self._wait, longest)
                sent = time.monotonic()
                self._port.write(request)
                self.retries, tries = self.retries + bool(tries), tries + 1
                for data in self._listen(min(sent + self._wait, deadline)):
                    heard += len(data)
                    for frame in self._decoder.feed(data):
                        if frame.kind >= DONE and frame.sequence == self._sequence:
                            if tries == 1:  # Otherwise it is unknown which copy was answered.
                                self._wait = max(4 * (time.monotonic() - sent), _LEAST_WAIT)
                            return frame
                self._wait *= 2
        except OSError as error:
            raise LinkError(f"the port failed ({error}); check the board and its cable") from None
        raise LinkError(self._timeout_message(kind, tries, heard))

    def _listen(self, until: float) -> Iterator[bytes]:
        """Yield received bytes. The last read is after `until`, in case the host was stalled."""
        while True:
            last = time.monotonic() >= until
            yield self._port.read(self._port.in_waiting or 1)
            if last:
                return

    def _timeout_message(self, kind: int, tries: int, heard: int) -> str:
        what = f"{heard} bytes but no valid reply came in" if heard else "the board was silent for"
        advice = (
            "check the port, the baud rate, and that the board runs the hil firmware"
            if kind == HELLO
            else "it has crashed or hung, or the line is broken"
        )
        return f"{what} {self._timeout:g} s ({tries} tries); {advice}"
