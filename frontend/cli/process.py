"""End the command's process cleanly: on a signal, and when its output cannot be written."""

from __future__ import annotations

import contextlib
import errno
import io
import signal
import sys
from collections.abc import Iterator

from ...designer.errors import MachineError

_SIGNALS = ("SIGTERM", "SIGHUP", "SIGBREAK")  # Each system has only some of them.
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Treat a request to terminate as Ctrl-C, and report a failure of the system as an error."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:  # `timeout` signals twice, which must not stop the cleaning up.
            raise KeyboardInterrupt

    for number in signal.Signals:
        if number.name in _SIGNALS and signal.getsignal(number) == signal.SIG_DFL:  # not nohup
            signal.signal(number, interrupt)
    streams = [x for x in (sys.stdout, sys.stderr) if isinstance(x, io.TextIOWrapper)]
    for stream in streams:
        # A legacy code page lacks some of our symbols. Buffered lines would fail only at exit.
        stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        yield
    except OSError as error:
        # Every file that we write has an error of its own, so a full one is a standard stream.
        full = error.errno in _NO_ROOM and not error.filename
        cause = f"standard output cannot be written: {error.strerror}" if full else error
        with contextlib.suppress(OSError):
            print(f"error: {cause}", file=sys.stderr)
        for stream in streams:
            with contextlib.suppress(OSError):
                stream.close()  # Else Python tries to write the rest again as it exits.
        sys.exit(MachineError.exit_status)
    finally:
        if received:
            sys.exit(128 + received[0])
