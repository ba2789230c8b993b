"""Package proved C for a firmware project: build files, an example and a self-test."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from flint import fmpq

from ...codegen.emit.environment import MARKER, templates
from ...codegen.emit.statements import literal
from ...codegen.proof.certificate import require_signals
from ...designer.analysis.loop import Loop
from ...designer.errors import InputError, SuperstableError
from ...designer.polynomials.rationals import rational
from ...designer.polynomials.response_bounds import invert, is_stable
from ...firmware_sim.board.firmware_files import board_files
from ...firmware_sim.checks.selftest import selftest_files
from ...firmware_sim.checks.worst_cases import lifetime
from ..files.read import is_generated
from ..files.write import write_all
from ..results.manifest import Stored
from .build import Folder
from .verify import only_manifest, recheck

Files = dict[str, str]

_EXAMPLE_SAMPLES = (50, 100_000)  # at least and at most
_LONGEST_IN_MICROSECONDS = 1000.0  # s; a period must be well short of micros() wrapping at 4,295 s


@dataclass(frozen=True)
class _Package:
    """The files of each kind, by their paths in that kind's folder."""

    stored: Stored
    sources: Files  # NAME.h and NAME.c

    @property
    def name(self) -> str:
        return self.stored.spec.name

    def cmake(self) -> Files:
        return {
            f"{self.name}.cmake": self._render("target.cmake"),
            f"{self.name}/CMakeLists.txt": self._render("lists.cmake"),
        }

    def arduino(self) -> Files:
        name, seconds = self.name, self._context["sample_time"]
        clock, rate = ("micros", 1e6) if seconds <= _LONGEST_IN_MICROSECONDS else ("millis", 1e3)
        sketches = {
            "loop": self._render("loop.ino", clock=clock, period=max(round(seconds * rate), 1)),
            "check": self._render("check.ino"),
        }
        files = {each: self._render(each) for each in ("library.properties", "library.json")}
        files |= _under("src", self.sources | self.selftest())
        files |= {f"examples/{name}_{k}/{name}_{k}.ino": text for k, text in sketches.items()}
        return _under(name, files)

    def example(self) -> Files:
        problem, implementation = self.stored.spec.problem, self.stored.implementation
        plant, signals = problem.plant, require_signals(problem)
        loop, start = Loop(plant, implementation.controller), (signals.y_rest, signals.u_rest)
        samples = 2 * lifetime(loop.error, loop.load)
        if is_stable(plant.a):  # It waits wherever u_safe has left it, if the sensor reads there.
            safe, (low, high) = float(implementation.scaling.safe), self._plausible
            y = signals.y_rest + float(plant.b(1) / plant.a(1)) * (safe - signals.u_rest)
            if low < y < high and safe != signals.u_rest:
                start, samples = (y, safe), samples + lifetime(invert(plant.a).step(plant.b)) // 2
        text = self._render(
            "main.c",
            a=list(plant.a),
            b=list(plant.b)[plant.b.delay :],
            delay=plant.b.delay,
            cold=[float(x) for x in start],
            samples=int(np.clip(samples, *_EXAMPLE_SAMPLES)),
        )
        return {f"{self.name}_main.c": text}

    def selftest(self) -> Files:
        return selftest_files(self.name, self.stored.implementation)

    def hil(self) -> Files:
        beside_sketch = _under(f"{self.name}_hil", self.sources)
        return board_files(self.name, self.stored.implementation) | beside_sketch

    @property
    def _plausible(self) -> tuple[float, float]:
        """The readings that the examples trust: y_range, with a margin for noise and overshoot."""
        signals = require_signals(self.stored.spec.problem)
        margin, ends = signals.y_span / 10 + signals.noise, (*signals.y_range, signals.y_rest)
        return min(ends) - margin, max(ends) + margin

    @cached_property
    def _context(self) -> dict[str, Any]:
        problem, scaling = self.stored.spec.problem, self.stored.implementation.scaling
        signals, kind = require_signals(problem), scaling.format
        direction = 1 if signals.y_rest + signals.step <= signals.y_range[1] else -1
        setpoint = rational(signals.y_rest) + direction * rational(signals.step)

        def number(value: fmpq) -> str:
            return literal(kind, value) if kind.is_float else f"({float(value)!r})"

        return {
            "name": self.name,
            "M": self.name.upper(),
            "kind": kind,
            "signals": signals,
            "sample_time": float(problem.plant.sample_time),
            "real": kind.c_type if kind.is_float else "double",
            "setpoint": number(setpoint),
            "plausible": [number(rational(x)) for x in self._plausible],
            "u_safe": literal(kind, scaling.u_safe),
            "has_start": self.stored.implementation.has_start,
        }

    def _render(self, template: str, **more: object) -> str:
        return templates().get_template(f"export/{template}.j2").render(self._context | more)


KINDS: dict[str, Callable[[_Package], Files]] = {
    "cmake": _Package.cmake,
    "arduino": _Package.arduino,
    "example": _Package.example,
    "selftest": _Package.selftest,
    "hil": _Package.hil,
}


def export(
    directory: Folder, kinds: str | Iterable[str] = "all", name: str | None = None
) -> dict[str, list[Path]]:
    """Write each kind into DIR/KIND, and return the paths by kind. Needs no compiler.

    The kinds are "cmake", "arduino", "example", "selftest" and "hil", or "all". `name` picks one
    controller where the folder holds several. Nothing is written if the C is not the proved code,
    or if a file that superstable did not write is in the way.
    """
    wanted, folder = _chosen([kinds] if isinstance(kinds, str) else list(kinds)), Path(directory)
    stored = only_manifest(folder, name)
    package = _Package(stored, _proved_sources(stored))
    by_kind = {kind: _under(kind, KINDS[kind](package)) for kind in wanted}
    files = {path: text for group in by_kind.values() for path, text in group.items()}
    _refuse_foreign(folder, files)
    write_all(folder, files)
    return {kind: [folder / path for path in group] for kind, group in by_kind.items()}


def _chosen(kinds: list[str]) -> list[str]:
    unknown = [kind for kind in kinds if kind not in (*KINDS, "all")]
    if unknown or not kinds:
        cause = f"{unknown[0]!r} is not a kind of export" if unknown else "nothing to export"
        raise InputError(f"{cause}; choose from {', '.join(KINDS)}, or all")
    return [kind for kind in KINDS if kind in kinds or "all" in kinds]


def _proved_sources(stored: Stored) -> Files:
    """The C as on disk; where it has lost the marker, as rendered, with the same tokens."""
    result, on_disk = recheck(stored)
    causes = [f"{check.name}: {check.detail}" for check in result.checks if not check.passed]
    if not causes and stored.manifest["verdict"] == "failed":
        causes = ["its last build failed a check"]
    if causes:
        raise SuperstableError(
            f"{stored.path}: nothing was exported ({'; '.join(causes)}); export needs the "
            "unedited output of a build that passes"
        )
    found = {name: data.decode(errors="replace") for name, data in on_disk.items()}
    return result.files | {name: text for name, text in found.items() if MARKER in text[:1000]}


def _refuse_foreign(folder: Path, files: Files) -> None:
    paths = [folder / path for path in files]
    parents = sorted({folder / parent for path in files for parent in Path(path).parents})
    foreign = [str(path) for path in parents if path.is_file()]
    foreign += [str(path) for path in paths if path.exists() and not is_generated(path)]
    if foreign:
        raise InputError(
            f"{', '.join(foreign)}: not written by superstable and would be replaced, so nothing "
            "was exported; move what is in the way, or leave out that kind"
        )


def _under(folder: str, files: Files) -> Files:
    return {f"{folder}/{path}": text for path, text in files.items()}
