"""A compiled controller in a child process, so that a crash or hang cannot take Python down."""

from __future__ import annotations

import contextlib
import mmap
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...designer.errors import MachineError
from ..calls import Values
from . import compiler, machine
from .compiler import FirmwareError
from .python_loop import LoopInputs

_PATIENCE = 10.0  # seconds until a call counts as hung, plus 1 µs per byte of its output
_GRACE = 2.0  # seconds for the worker to end by itself


class ControllerProcess:
    """Runs NAME.c from `files`, linked with the C text `driver`. Use it in a `with` block.

    `hosted` are the compiler's arguments for a user's own C, to link as well. `printed` is the file
    descriptor that receives what the C prints.
    """

    _patience = 0.0  # seconds for a call, where `_PATIENCE` is too short

    def __init__(
        self,
        name: str,
        files: Mapping[str, str | bytes],
        driver: str,
        hosted: Sequence[str] = (),
        printed: int = subprocess.DEVNULL,
    ) -> None:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(machine.scratch_folder()))
            self._folder, self._memory = folder, mmap.mmap(-1, 1)
            stack.callback(lambda: self._memory.close())
            self._name, self._files, self._hosted, self._printed = name, files, hosted, printed
            machine.write(folder, {"progress": bytes(4)})
            self._start()  # The worker gets ready while the C is compiled.
            stack.callback(self._stop)
            self._library = self._built(driver)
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
        library = compiler.library(self._name, self._files, driver, self._hosted, fast)
        with machine.writing_scratch():
            folder = Path(tempfile.mkdtemp(dir=self._folder))
        machine.write(folder, {compiler.LIBRARY: library})
        return str(folder / compiler.LIBRARY)

    def _loop(
        self, inputs: LoopInputs, option: int, plant: Values, memory: Values, library: str = ""
    ) -> list[Values]:
        """Run harness/closed_loop.c.j2, with a result like that of `close_loop`."""
        signals = inputs.reference, inputs.disturbance, inputs.noise, inputs.limits
        (p, loads, n, _), count = (x.shape[1] for x in signals), inputs.count
        sizes = np.array([count, inputs.begin, option, loads, *map(len, signals)], np.uint32)
        counts = ((inputs.start.dtype, count * x) for x in (p, n, len(inputs.rest) - n))
        arrays = sizes, plant, memory, inputs.start, inputs.rest, *signals
        outputs = (np.dtype(float), count * n), *counts
        found = self._call("superstable_run_loop", arrays, outputs, library)
        return [x.reshape(count, -1) for x in found]

    def _call(
        self,
        function: str,
        inputs: Sequence[Values],
        outputs: Sequence[tuple[np.dtype[Any], int]],
        library: str = "",
    ) -> list[Values]:
        sizes = [kind.itemsize * count for kind, count in outputs]
        spaces = (-(-size // 64) * 64 for size in (*(x.nbytes for x in inputs), *sizes))
        *offsets, end = accumulate(spaces, initial=0)
        memory = self._shared(end + 1)
        request = library or self._library, function, f"shared-{len(memory)}", offsets
        seconds = (self._patience or _PATIENCE) + 1e-6 * sum(sizes)
        # The controller's calls can be repeated, but a user's C may keep a state between them.
        for last in [True] if self._hosted else [False, True]:
            for x, offset in zip(inputs, offsets, strict=False):
                np.ndarray(x.shape, x.dtype, memory, offset)[...] = x
            if not (doubtful := self._ask(request, seconds)):
                break
            if last:
                raise doubtful
            self._stop()
            self._start()
        first = offsets[len(inputs)]
        block = np.frombuffer(memory, np.uint8, end - first, first).copy()
        pairs = zip(outputs, offsets[len(inputs) :], strict=True)
        return [np.ndarray(n, kind, block, at - first) for (kind, n), at in pairs]

    def _ask(self, request: object, seconds: float) -> Exception | None:
        """Have the worker make a call. Returns an error that a new worker may avoid, if any."""
        child, loaded = self._child, b""
        assert child.stdin is not None
        assert child.stdout is not None
        with _watchdog(child, seconds) as overdue:
            with contextlib.suppress(OSError):
                pickle.dump(request, child.stdin)
                child.stdin.flush()
                if (loaded := child.stdout.read(1)) == b"!":
                    raise _not_loaded(child.stdout.read().decode())
                if child.stdout.read(1):
                    return None
            status = child.wait()
        if overdue.is_set() and loaded:
            return FirmwareError(f"the C hung: no answer in {seconds:.0f} s")
        if status in machine.KILLED and not overdue.is_set():
            return machine.killed("the process that runs the C")
        # A user's C may have a constructor, which runs as the library is loaded.
        if loaded or (self._hosted and status < 0):
            raise FirmwareError(f"the C crashed: {_cause(status)}")
        cause = f"no answer in {seconds:.0f} s" if overdue.is_set() else _cause(status)
        return MachineError(
            f"the process that runs the C did not start ({cause}); check the machine's load and "
            "free memory, and run again"
        )

    @machine.writing_scratch()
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

    def _start(self) -> None:
        worker = Path(__file__).with_name("worker.py")
        command = [sys.executable, "-P", "-S", str(worker), str(self._folder)]
        try:
            self._child = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._printed
            )
        except OSError as error:
            raise MachineError(f"no process can be started: {error.strerror}") from None

    def _stop(self) -> None:
        # In a Windows venv the child is a launcher. Killing it would not wait for the worker to
        # unload the library, so first close the worker's input, which makes it exit.
        try:
            with _watchdog(self._child, _GRACE), contextlib.suppress(OSError), self._child:
                pass  # Leaving the block closes the pipes and waits.
        finally:
            self._child.kill()  # After an interrupt, the block does not wait.


@contextlib.contextmanager
def _watchdog(child: subprocess.Popen[bytes], seconds: float) -> Iterator[threading.Event]:
    """Kill `child`, and set the event, if the block takes over `seconds` while not suspended."""
    done, overdue = threading.Event(), threading.Event()

    def watch() -> None:
        if not any(done.wait(seconds / machine.WAITS) for _ in range(machine.WAITS)):
            overdue.set()
            child.kill()

    try:
        threading.Thread(target=watch, daemon=True).start()
        yield overdue
    finally:
        done.set()


def _not_loaded(message: str) -> Exception:
    """The error for the system's refusal to load a library: the C's fault, or the machine's."""
    if missing := re.search(r"undefined symbol: \w+|\w+: symbol not found", message):
        return FirmwareError(f"the C does not link: {missing[0]}")
    return machine.unusable_folder(f"{machine.NO_EXEC} ({message.rpartition(': ')[2]})")


def _cause(status: int) -> str:
    if status == -signal.SIGILL:
        return "undefined behaviour or an illegal instruction"
    return (signal.strsignal(-status) if status < 0 else None) or f"exit status {status}"
