"""Write files so that nothing is lost: all or none, and never over a file that is not ours."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from ..designer import InputError
from .manifest import is_generated, is_manifest


def write_all(directory: Path, files: Mapping[str, str | bytes]) -> None:
    """Write every file beside its place first, then move them all in."""
    drafts = {directory / name: directory / f"{name}.{os.getpid()}.tmp" for name in files}
    try:
        for (path, draft), content in zip(drafts.items(), files.values(), strict=True):
            if path.is_dir():
                raise InputError(f"{path}: is a folder; give a file's name")
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
        for path, draft in drafts.items():
            # An unchanged file keeps its time, so that make does not rebuild the firmware.
            if not (path.is_file() and path.read_bytes() == draft.read_bytes()):
                draft.replace(path)
    except OSError as error:
        raise InputError(f"{directory}: cannot be written: {error.strerror}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def write_one(path: Path, content: str | bytes) -> None:
    write_all(path.parent, {path.name: content})


def has_output(directory: Path, name: str) -> bool:
    """Whether the folder holds earlier output. Refuses files of that name that aren't ours."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory}: is a file; give a folder")
    present = [p for suffix in ("h", "c", "json") if (p := directory / f"{name}.{suffix}").exists()]
    listed = is_manifest(directory / f"{name}.json")
    marked = any(map(is_generated, present))
    for path in present:
        # Our manifest vouches for C whose comments were stripped, and our C for a damaged manifest.
        if not (marked or listed if path.suffix == ".json" else listed or is_generated(path)):
            raise InputError(
                f"{path}: was not written by superstable and would be replaced; move it, or "
                "choose another name or folder"
            )
    return bool(present)
