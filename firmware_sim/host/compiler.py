"""Find a C compiler and run it."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path

from ...designer.errors import MissingToolError, SuperstableError
from .machine import run_program, scratch_folder, write

# Fused multiply-adds stay inside the proved bounds, but would make results differ by machine.
PORTABLE_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_TRAP = "-fsanitize-undefined-trap-on-error"
_SECONDS = 300  # until a compiler counts as hung; zig's first run builds its C library
LIBRARY = "library.dll" if os.name == "nt" else "library.so"
# Python cannot load a library of another word size, such as that of a 32-bit MinGW.
_HOST_PROBE = f"""#include <stdint.h>
typedef char pointers_as_wide_as_pythons[sizeof(void *) == {struct.calcsize("P")} ? 1 : -1];
int32_t probe(void) {{ return 0; }}
"""

_working: set[tuple[str, ...]] = set()  # Failures are not cached: the user may fix the compiler.


class FirmwareError(SuperstableError):
    """The C did not compile, or it crashed or hung."""


def zig() -> list[str] | None:
    """The command that runs the `ziglang` package's C compiler; None if it is not installed."""
    found = importlib.util.find_spec("ziglang")
    return [sys.executable, "-m", "ziglang", "cc"] if found else None


def host_compiler() -> list[str]:
    """`CC`, else the first of the system's compilers that works, else the `ziglang` package."""
    if setting := os.environ.get("CC", "").strip():
        try:
            words = (
                [setting] if shutil.which(setting) else shlex.split(setting, posix=os.name != "nt")
            )
        except ValueError as error:
            raise MissingToolError(f"CC = {setting!r} cannot be read: {error}") from None
        path = shutil.which(words[0].strip('"'))
        if not path:
            raise MissingToolError(f"CC = {setting!r} was not found; correct it or unset it")
        return [os.path.abspath(path), *words[1:]]
    cause = ""
    for path in filter(None, map(shutil.which, ("cc", "gcc", "clang"))):
        command = [os.path.abspath(path)]
        if not (defect := tried(command, partial(_host_defect, command))):
            return command
        cause = cause or defect
    if packaged := zig():
        return packaged
    raise MissingToolError(
        f"{cause or 'no C compiler was found'}; install gcc or clang, set CC, or run: "
        "pip install ziglang"
    )


def tried(command: Sequence[str], defect: Callable[[], str]) -> str:
    """A compiler's `defect`, which is not looked for again once it was found to have none."""
    if not (found := "" if tuple(command) in _working else defect()):
        _working.add(tuple(command))
    return found


def probe(source: str, output: str, build: Callable[[Path], str]) -> str:
    """Have `build` turn probe.c, which holds `source`, into `output` in a scratch folder.

    Returns the compiler's error message, which is empty if it works.
    """
    with scratch_folder() as scratch:
        folder = Path(scratch)
        write(folder, {"probe.c": source})
        try:
            return build(folder) or ("" if (folder / output).exists() else "it wrote none")
        except MissingToolError as error:
            return str(error)


def run(command: Sequence[str], folder: Path) -> str:
    """Run a compiler. Returns its first error message, which is empty if it succeeded."""
    try:
        status, text = run_program(command, folder, _SECONDS)
    except TimeoutError:
        raise MissingToolError(f"{command[0]} did not finish in {_SECONDS} s") from None
    if status == 0:
        return ""
    lines = text.splitlines()
    errors = [line.strip() for line in lines if "error" in line or "undefined" in line] or lines
    return errors[0] if errors else f"exit status {status}"


def _library_command(compiler: list[str], hosted: bool = False) -> list[str]:
    command = [*compiler, *PORTABLE_FLAGS, "-shared", "-o", LIBRARY]
    command += [] if os.name == "nt" else ["-fPIC"]
    if sys.platform == "linux":  # Else a user's name, such as sem_init or y1, binds to libc's.
        command += ["-Wl,-Bsymbolic"]
    if compiler == zig() and not hosted and sys.platform == "linux":
        command += ["-nostdlib", "-ffreestanding"]  # Else zig first spends half a minute on libc.
    return command


def _host_defect(compiler: list[str]) -> str:
    """Why the compiler cannot build a shared library; empty if it can."""
    command = [*_library_command(compiler), "probe.c"]
    complaint = probe(_HOST_PROBE, LIBRARY, lambda folder: run(command, folder))
    return complaint and f"{shlex.join(compiler)} cannot build a shared library ({complaint})"


def library(
    name: str,
    files: Mapping[str, str | bytes],
    driver: str,
    hosted: Sequence[str] = (),
    fast: bool = False,
) -> bytes:
    """A shared library of NAME.c and the C text `driver`, which traps on undefined behaviour.

    `hosted` sources are a user's: they may use the C library and C11, and get no traps. A `fast`
    driver includes NAME.c itself, and traps only on arithmetic. The same text is compiled once.
    """
    sources = (*[f"{name}.c"] * (not fast), "harness-0.c", *hosted)
    texts = {**files, "harness-0.c": driver}
    encoded = frozenset((x, y.encode() if isinstance(y, str) else y) for x, y in texts.items())
    build = _compile.__wrapped__ if hosted else _compile  # A user's files may change on disk.
    return build(tuple(host_compiler()), encoded, sources, bool(hosted), fast)


@lru_cache(maxsize=64)
def _compile(
    compiler: tuple[str, ...],
    files: frozenset[tuple[str, bytes]],
    sources: tuple[str, ...],
    hosted: bool,
    fast: bool,
) -> bytes:
    command = [*_library_command(list(compiler), hosted), *sources]
    checks = f"-fsanitize={'signed-integer-overflow,shift' if fast else 'undefined'}"
    with scratch_folder() as scratch:
        write(folder := Path(scratch), dict(files))
        for flags in [["-std=gnu11", "-lm"]] if hosted else [[checks, _TRAP], []]:
            if not (complaint := run([*command, *flags], folder)) and (folder / LIBRARY).exists():
                return (folder / LIBRARY).read_bytes()
    if defect := _host_defect(list(compiler)):
        raise MissingToolError(
            f"{defect}; set CC to gcc or clang, or unset it and run: pip install ziglang"
        )
    raise FirmwareError(f"the C does not compile: {complaint}")
