"""A compiled controller in a child process, so that a crash or hang cannot take Python down."""

from __future__ import annotations

import contextlib
import mmap
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping, Sequence
from itertools import accumulate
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

    `hosted` are the compiler's arguments for a user's own C, to link as well. `printed` is the file
    descriptor that receives what the C prints.
    """

    def __init__(
        self,
        name: str,
        files: Mapping[str, str | bytes],
        driver: str,
        hosted: Sequence[str] = (),
        printed: int = subprocess.DEVNULL,
    ) -> None:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(compiler.scratch_folder()))
            self._folder, self._memory = folder, mmap.mmap(-1, 1)
            stack.callback(lambda: self._memory.close())
            self._source, self._files, self._hosted = f"{name}.c", files, hosted
            compiler.write(folder, {"progress": bytes(4)})
            self._library = self._built(driver)
            command = [
                sys.executable,
                "-P",
                str(Path(__file__).with_name("worker.py")),
                str(folder),
            ]
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=printed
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
        return int.from_bytes((self._folder / "progress").read_bytes(), sys.byteorder)

    def _built(self, driver: str, fast: bool = False) -> str:
        """The path of a new library of the controller and a driver. A `fast` one includes it."""
        folder = Path(tempfile.mkdtemp(dir=self._folder))
        compiler.write(folder, {**self._files, "harness-0.c": driver})
        sources = [*[self._source] * (not fast), "harness-0.c", *self._hosted]
        return str(compiler.build_library(folder, sources, bool(self._hosted), fast))

    def _call(
        self,
        function: str,
        inputs: Sequence[Values],
        outputs: Sequence[tuple[np.dtype[Any], int]],
        patience: float = 0.0,
        library: str = "",
    ) -> list[Values]:
        child = self._child
        assert child.stdin is not None
        assert child.stdout is not None
        sizes = [kind.itemsize * count for kind, count in outputs]
        spaces = (-(-size // 64) * 64 for size in (*(x.nbytes for x in inputs), *sizes))
        *offsets, end = accumulate(spaces, initial=0)
        memory = self._shared(end + 1)
        for x, offset in zip(inputs, offsets, strict=False):
            np.ndarray(x.shape, x.dtype, memory, offset)[...] = x
        seconds = (patience or _PATIENCE) + 1e-6 * sum(sizes)
        watchdog = threading.Timer(seconds, child.kill)
        watchdog.start()
        try:
            with contextlib.suppress(OSError):
                request = library or self._library, function, f"shared-{len(memory)}", offsets
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                if child.stdout.read(1):
                    first = offsets[len(inputs)]
                    block = np.frombuffer(memory, np.uint8, end - first, first).copy()
                    pairs = zip(outputs, offsets[len(inputs) :], strict=True)
                    return [np.ndarray(n, kind, block, at - first) for (kind, n), at in pairs]
            status = child.wait()
            if watchdog.finished.wait(0.2):
                raise FirmwareError(f"the C hung: no answer in {seconds:.0f} s")
            raise FirmwareError(f"the C crashed: {_cause(status)}")
        finally:
            watchdog.cancel()

    def _shared(self, size: int) -> mmap.mmap:
        """Memory that the worker sees too. It is kept, since fresh pages are slow to touch."""
        if size > len(self._memory):
            self._memory.close()
            size = max(size + size // 4, 1 << 18)
            with (self._folder / f"shared-{size}").open("w+b") as stream:
                stream.write(bytes(size))  # With a hole, a full disk would be a crash later.
                stream.flush()
                self._memory = mmap.mmap(stream.fileno(), size)
        return self._memory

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
