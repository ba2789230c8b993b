"""Temporary folders and other programs, with the faults of this computer named as such."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ...designer.errors import MachineError, MissingToolError

# The statuses of a process that was ended from outside: by SIGHUP, SIGINT, SIGKILL or SIGTERM, or
# on Windows by taskkill or os.kill. A crash gives none of them.
KILLED = (1, 15) if os.name == "nt" else (-1, -2, -9, -15)
# A time limit is waited out in this many parts, so that a suspension uses up only one of them.
WAITS = 50
NO_EXEC = "programs cannot be run from it"
_NO_ROOM = re.compile(
    r"(No space left on device|Disk quota exceeded|File too large|NoSpaceLeft)(?='?\s*$)"
    r"|File size limit exceeded",
    re.MULTILINE,
)
# How gcc, its linker and clang report that a program which they started was killed.
_PART_KILLED = re.compile(r"Killed signal terminated|terminated with signal 9|command: Killed")


def unusable_folder(cause: object) -> MachineError:
    """The error for a temporary folder that is full, read-only or mounted noexec."""
    folder = tempfile.tempdir or "of this system"
    return MachineError(
        f"the temporary folder {folder} cannot be used: {cause}; set TMPDIR to another folder"
    )


@contextlib.contextmanager
def writing_scratch() -> Iterator[None]:
    """Turn a failure to write a temporary file into a `MachineError`."""
    try:
        yield
    except OSError as error:
        raise unusable_folder(error.strerror) from None


@writing_scratch()
def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """A fresh folder for one build: loading a rebuilt library from one path runs the old code."""
    noexec = getattr(os, "ST_NOEXEC", 0)
    if noexec and os.statvfs(tempfile.gettempdir()).f_flag & noexec:
        raise unusable_folder(f"{NO_EXEC} (it is mounted noexec)")
    # Windows cannot delete a library that a dying worker or a virus scanner still holds.
    return tempfile.TemporaryDirectory(prefix="superstable-", ignore_cleanup_errors=True)


@writing_scratch()
def write(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def run_program(command: Sequence[str], folder: Path, seconds: float) -> tuple[int, str]:
    """Run a tool in a scratch folder, and return its exit status and all that it printed.

    It is run once more if it is killed. Raises `TimeoutError` if it takes over `seconds`.
    """
    for _ in range(2):
        status, text = _run_once(command, folder, seconds)
        if status and (full := _NO_ROOM.search(text)):
            raise unusable_folder(full[0])
        # On Windows, a tool that is killed cannot be told from one that reports an error.
        if not ((status < 0 and status in KILLED) or (status and _PART_KILLED.search(text))):
            return status, text
    raise killed(command[0])


def killed(what: str) -> MachineError:
    """The error for a process that something else has ended."""
    return MachineError(
        f"{what} was killed from outside, perhaps for lack of memory; free some, and run again"
    )


def _run_once(command: Sequence[str], folder: Path, seconds: float) -> tuple[int, str]:
    try:
        child = subprocess.Popen(
            command,
            cwd=folder,
            # Its own temporary files go with the folder, and its messages are in English.
            env=os.environ | {"TMPDIR": str(folder), "LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
    except OSError as error:
        raise MissingToolError(f"{command[0]} cannot be run: {error.strerror}") from None
    with child:
        try:
            for _ in range(WAITS):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    output, errors = child.communicate(timeout=seconds / WAITS)
                    return child.returncode, (errors + output).decode(errors="replace")
            raise TimeoutError
        finally:
            child.kill()
