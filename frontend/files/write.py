"""Write files through temporary copies, and check that a file is ours before replacing it."""

from __future__ import annotations

import contextlib
import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from ...designer.errors import InputError
from .read import read_bytes

_LARGEST = 256 << 20  # bytes; no file of ours is larger
_LOCK_SECONDS = 30.0


def write_all(directory: Path, files: Mapping[str, str | bytes]) -> None:
    """Write every file under a temporary name, then rename them all under the folder's lock."""
    token = secrets.token_hex(4)
    drafts = {directory / name: directory / f"{name}.{token}.tmp" for name in files}
    try:
        for (path, draft), content in zip(drafts.items(), files.values(), strict=True):
            require_file(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
        with _locked(directory):
            for path, draft in drafts.items():
                # An unchanged file keeps its mtime, so that make does not rebuild the firmware.
                if not (path.is_file() and path.read_bytes() == draft.read_bytes()):
                    draft.replace(path)
    except OSError as error:
        raise InputError(f"{directory}: cannot be written: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def _locked(directory: Path) -> Iterator[None]:
    """Lock the folder against other writers. The OS releases the lock if this process dies."""
    with contextlib.ExitStack() as stack:
        for _ in range(round(_LOCK_SECONDS / 0.01)):  # Unlike a clock, this stops while suspended.
            if _try_lock(directory, stack):
                yield
                return
            time.sleep(0.01)
    raise InputError(
        f"{directory}: another program has locked it for {_LOCK_SECONDS:g} s; run again when that "
        "has ended"
    )


def _try_lock(directory: Path, stack: contextlib.ExitStack) -> bool:
    """Take the lock and return True, or False if another writer has it. `stack` releases it."""
    if sys.platform == "win32":
        # A folder cannot be locked there, so use a file that is deleted when its handle closes.
        flags = os.O_CREAT | os.O_EXCL | os.O_TEMPORARY
        try:
            stack.callback(os.close, os.open(directory / ".superstable.lock", flags))
        except (FileExistsError, PermissionError):  # The latter: deletion is pending.
            return False
    else:
        import fcntl

        with contextlib.ExitStack() as attempt:
            try:
                attempt.callback(os.close, handle := os.open(directory, os.O_RDONLY))
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            except OSError:
                pass  # Some network file systems have no locks, and must stay writable.
            stack.push(attempt.pop_all())
    return True


def write_one(path: Path, content: str | bytes) -> None:
    write_all(path.parent, {path.name: content})


def require_file(path: Path) -> None:
    """Refuse a path at which there is something other than an ordinary file."""
    if os.path.exists(path) and not path.is_file():
        what = "a folder" if path.is_dir() else "a device or a pipe"
        raise InputError(f"{path}: is {what}; give a file's name")


def require_replaceable(path: Path, what: str, is_ours: Callable[[bytes], bool]) -> None:
    """Refuse a file that exists, unless `is_ours` accepts its bytes or it is empty (mktemp)."""
    require_file(path)
    size = path.stat().st_size if os.path.exists(path) else 0
    if size and not (size <= _LARGEST and is_ours(read_bytes(path, _LARGEST))):
        raise InputError(
            f"{path}: is not {what} that superstable wrote, and would be replaced; move it, or "
            "choose another name"
        )
