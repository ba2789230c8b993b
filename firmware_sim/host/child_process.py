"""A compiled controller in a child process, so that a crash or hang cannot take Python down."""

from __future__ import annotations

import contextlib
import io
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..calls import Values
from . import compiler
from .compiler import FirmwareError

_PATIENCE = 10.0  # seconds until a call counts as hung, plus 1 µs per byte of its output
_GRACE = 2.0  # seconds for the worker to end by itself


class ControllerProcess:
    """Runs NAME.c from `files`, linked with the C text `driver`. Use it in a `with` block.

    `hosted` are the compiler's arguments for a user's own C, to link as well.
    """

    def __init__(
        self, name: str, files: Mapping[str, str | bytes], driver: str, hosted: Sequence[str] = ()
    ) -> None:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(compiler.scratch_folder()))
            compiler.write(folder, {**files, "harness-0.c": driver, "progress": bytes(4)})
            library = compiler.build_library(
                folder, [f"{name}.c", "harness-0.c", *hosted], bool(hosted)
            )
            self._progress = folder / "progress"
            command = [
                sys.executable,
                "-P",
                str(Path(__file__).with_name("worker.py")),
                str(library),
            ]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            stack.callback(self._stop)
            self._cleanup = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def progress(self) -> int:
        """What the C has last written to the counter that it shares, even if it then crashed."""
        return int.from_bytes(self._progress.read_bytes(), sys.byteorder)

    def _call(
        self,
        function: str,
        inputs: Sequence[Values],
        outputs: Sequence[tuple[np.dtype[Any], int]],
        patience: float = 0.0,
    ) -> list[Values]:
        child = self._child
        assert child.stdin is not None
        assert isinstance(child.stdout, io.BufferedReader)
        results = [np.empty(count, kind) for kind, count in outputs]
        sizes = [x.nbytes for x in results]
        seconds = (patience or _PATIENCE) + 1e-6 * sum(sizes)
        watchdog = threading.Timer(seconds, child.kill)
        watchdog.start()
        try:
            with contextlib.suppress(OSError):
                pickle.dump((function, [x.nbytes for x in inputs], sizes), child.stdin)
                child.stdin.writelines(np.ascontiguousarray(x).data.cast("B") for x in inputs)
                child.stdin.flush()
                if [child.stdout.readinto(x.data.cast("B")) for x in results] == sizes:
                    return results
            status = child.wait()
            if watchdog.finished.wait(0.2):
                raise FirmwareError(f"the C hung: no answer in {seconds:.0f} s")
            raise FirmwareError(f"the C crashed: {_cause(status)}")
        finally:
            watchdog.cancel()

    def _stop(self) -> None:
        # In a Windows venv the child is a launcher. Killing it would not wait for the worker to
        # unload the library, so first close the worker's input, which makes it exit.
        watchdog = threading.Timer(_GRACE, self._child.kill)
        watchdog.start()
        try:
            with contextlib.suppress(OSError), self._child:
                pass  # Leaving the block closes the pipes and waits.
        finally:
            watchdog.cancel()
            self._child.kill()  # After an interrupt, the block does not wait.


def _cause(status: int) -> str:
    if status == -signal.SIGILL:
        return "undefined behaviour or an illegal instruction"
    return (signal.strsignal(-status) if status < 0 else None) or f"exit status {status}"
