"""Distinguish earlier output, which a build may replace, from the user's own files."""

from __future__ import annotations

import os
import re
from pathlib import Path

from ...codegen.proof.text.c_tokens import difference
from ...designer.errors import InputError, SuperstableError
from ..files.read import is_generated, read_text
from ..files.write import require_file
from ..results.manifest_reader import is_manifest, load
from .verify import recheck

# A damaged manifest still has one of these keys, unless it was truncated before its first value.
_DAMAGED_MANIFEST = re.compile(r'"(format_version|super_stable)"\s*:|\A\s*(\{[^:]*)?\Z')


def has_output(directory: Path, name: str) -> bool:
    """Whether the folder holds earlier output. Refuses files of that name that aren't ours."""
    if os.path.exists(directory) and not directory.is_dir():
        raise InputError(f"{directory}: is a file; give a folder")
    *sources, manifest = (directory / f"{name}.{suffix}" for suffix in ("h", "c", "json"))
    present = list(filter(os.path.exists, [*sources, manifest]))
    for path in present:
        require_file(path)
    unmarked = [path for path in sources if path in present and not is_generated(path)]
    rendered = _rendered(manifest) if unmarked else {}
    foreign = [path for path in unmarked if not _same_code(path, rendered.get(path.name))]
    if manifest in present and not _is_or_was_manifest(manifest, beside_c=len(present) > 1):
        foreign.append(manifest)
    if foreign:
        raise InputError(
            f"{foreign[0]}: was not written by superstable and would be replaced; move it, or "
            "choose another name or folder"
        )
    return bool(present)


def _rendered(manifest: Path) -> dict[str, str]:
    """The C files rendered from the manifest; empty if it is missing or damaged."""
    try:
        return recheck(load(manifest))[0].files
    except SuperstableError:
        return {}


def _same_code(path: Path, expected: str | None) -> bool:
    """Whether the file is `expected`, comments and layout apart."""
    try:
        return expected is not None and not difference(read_text(path), expected)
    except InputError:
        return False


def _is_or_was_manifest(path: Path, beside_c: bool) -> bool:
    try:
        return is_manifest(path) or (beside_c and bool(_DAMAGED_MANIFEST.search(read_text(path))))
    except InputError:
        return False
