"""Find a C compiler and run it."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..designer.errors import MissingToolError, SuperstableError

# Fused multiply-adds stay inside the proved bounds, but would make results differ by machine.
PORTABLE_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")
_TRAP_UNDEFINED = ("-fsanitize=undefined", "-fsanitize-undefined-trap-on-error")
_SECONDS = 300


class FirmwareError(SuperstableError):
    """The C did not compile, or it crashed or hung."""


def zig() -> list[str] | None:
    found = importlib.util.find_spec("ziglang")
    return [sys.executable, "-m", "ziglang", "cc"] if found else None


def host_compiler() -> list[str]:
    """`CC`, else the system's compiler, else the `ziglang` package."""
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
    for name in ("cc", "gcc", "clang"):
        if path := shutil.which(name):
            return [os.path.abspath(path)]
    if command := zig():
        return command
    raise MissingToolError(
        "no C compiler was found; install gcc or clang, set CC, or run: pip install ziglang"
    )


def write(folder: Path, files: Mapping[str, str | bytes]) -> None:
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def run(command: Sequence[str], folder: Path) -> str:
    """Run a compiler. Returns its complaint, which is empty if it succeeded."""
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        return f"the compiler did not finish in {_SECONDS} s"
    except OSError as error:
        raise MissingToolError(f"{command[0]} cannot be run: {error.strerror}") from None
    if done.returncode == 0:
        return ""
    lines = (done.stderr + done.stdout).decode(errors="replace").splitlines()
    errors = [line.strip() for line in lines if "error" in line or "undefined" in line] or lines
    return errors[0] if errors else f"exit status {done.returncode}"


def build_library(folder: Path, sources: Sequence[str]) -> Path:
    """Compile a shared library that traps on undefined behaviour, where the compiler can."""
    compiler = host_compiler()
    library = folder / ("library.dll" if os.name == "nt" else "library.so")
    command = [*compiler, *PORTABLE_FLAGS, "-shared", "-o", library.name]
    command += [] if os.name == "nt" else ["-fPIC"]
    if compiler == zig() and sys.platform == "linux":
        command += ["-nostdlib", "-ffreestanding"]  # Else zig first spends half a minute on libc.
    complaint = run([*command, *_TRAP_UNDEFINED, *sources], folder)
    complaint = complaint and run([*command, *sources], folder)
    if not complaint and library.exists():
        return library
    write(folder, {"probe-0.c": "#include <stdint.h>\nint32_t probe(void) { return 0; }\n"})
    broken = run([*command, "probe-0.c"], folder)
    if broken or not library.exists():
        raise MissingToolError(
            f"{shlex.join(compiler)} cannot build a shared library ({broken or 'it wrote none'}); "
            "set CC to gcc or clang, or unset it and run: pip install ziglang"
        )
    raise FirmwareError(f"the C does not compile: {complaint}")
