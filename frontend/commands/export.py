"""Package proved C for a firmware project: build files, an example and a self-test."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...codegen.emit.environment import MARKER, fill
from ...codegen.emit.interface import Interface, literal
from ...designer.errors import InputError, SuperstableError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.polynomials.matrix import PolyMatrix
from ...designer.polynomials.poly import ONE
from ...designer.polynomials.rationals import rational
from ...designer.polynomials.response_bounds import invert, is_stable
from ...firmware_sim.board.firmware_files import board_files
from ...firmware_sim.checks.bound_test import loop_options
from ...firmware_sim.checks.run_length import lifetime
from ...firmware_sim.checks.selftest import selftest_files
from ...firmware_sim.host.plant_model import plant_model
from ..files.read import is_generated
from ..files.write import write_all
from ..results.manifest_reader import Stored, only_manifest
from ..results.result import Folder
from .verify import recheck

Files = dict[str, str]

_EXAMPLE_SAMPLES = (50, 100_000)  # at least and at most
_LONGEST_IN_MICROSECONDS = 1000.0  # s; a period must be well short of micros() wrapping at 4,295 s


@dataclass(frozen=True)
class _Exporter:
    """A method for each kind of export. Each returns file texts by path in the kind's folder."""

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

    def zephyr(self) -> Files:
        return self._component(
            {"CMakeLists.txt": "zephyr.cmake", "zephyr/module.yml": "module.yml"}
        )

    def esp_idf(self) -> Files:
        return self._component({"CMakeLists.txt": "esp_idf.cmake"})

    def example(self) -> Files:
        model, program = self.stored.spec.model, self.stored.program
        loop, p = MatrixLoop.of(model.plant, program.law), len(model.outputs)
        samples, cold = 2 * lifetime(loop.steps[:p], loop.loads[:p]), loop_options(model)["rest"]
        safe = [float(u.value(u.safe)) for u in program.scaling.inputs]
        (N, d) = loop.plant.A.inverse()
        # A stable plant starts at its steady state under u_safe, if the sensors can read that.
        if is_stable(d) and safe != cold[1]:
            gains = (loop.plant.H or PolyMatrix.identity(p)) @ N @ loop.plant.B
            static = np.array([[float(n(1) / d(1)) for n in row] for row in gains.rows])
            y = (cold[0] + static @ np.subtract(safe, cold[1])).tolist()
            if all(low < x < high for x, (low, high) in zip(y, self._plausible, strict=True)):
                cold, samples = (y, safe), samples + lifetime([[invert(d).step(ONE)]]) // 2
        more = {
            "plant": plant_model(model.plant),
            "cold": cold,
            "samples": int(np.clip(samples, *_EXAMPLE_SAMPLES)),
        }
        return {f"{self.name}_main.c": self._render("main.c", **more)}

    def selftest(self) -> Files:
        return selftest_files(self.name, self.stored.program)

    def hil(self) -> Files:
        return board_files(self.name, self.stored.program) | _under(
            f"{self.name}_hil", self.sources
        )

    def _component(self, templates: Files) -> Files:
        """A folder of build files, from `templates` by path, with the C and its self-test."""
        files = {path: self._render(template) for path, template in templates.items()}
        # The suffix avoids names that the framework has taken, such as "main" and "current".
        return _under(
            f"{self.name}_controller", files | _under("src", self.sources | self.selftest())
        )

    @property
    def _plausible(self) -> list[tuple[float, float]]:
        """The readings that the examples trust: each range, plus room for noise and overshoot."""
        pairs = (
            ((*y.range, y.rest, y.range[0] + (y.wrap or 0)), y.span / 10 + y.noise)
            for y in self.stored.spec.model.readings
        )
        return [(min(ends) - margin, max(ends) + margin) for ends, margin in pairs]

    @cached_property
    def _context(self) -> dict[str, Any]:
        model, kind = self.stored.spec.model, self.stored.program.format

        def number(value: float) -> str:
            return literal(kind, rational(value)) if kind.is_float else f"({value!r})"

        setpoints = (
            y.rest + (y.step if y.wrap or y.rest + y.step <= y.range[1] else -y.step)
            for y in model.outputs
        )
        return Interface(self.name, self.stored.program).context | {
            "model": model,
            "sample_time": float(model.plant.sample_time),
            "real": kind.c_type if kind.is_float else "double",
            "setpoints": list(map(number, setpoints)),
            "plausible": [list(map(number, ends)) for ends in self._plausible],
        }

    def _render(self, template: str, **more: object) -> str:
        return fill(f"export/{template}", self._context | more)


KINDS: dict[str, Callable[[_Exporter], Files]] = {
    "cmake": _Exporter.cmake,
    "arduino": _Exporter.arduino,
    "zephyr": _Exporter.zephyr,
    "esp-idf": _Exporter.esp_idf,
    "example": _Exporter.example,
    "selftest": _Exporter.selftest,
    "hil": _Exporter.hil,
}


def export(
    directory: Folder, kinds: str | Iterable[str] = "all", name: str | None = None
) -> dict[str, list[Path]]:
    """Write each kind into DIR/KIND, and return the paths by kind. Needs no compiler.

    Nothing is written if the C is not the proved code, or if a file that superstable did not write
    is in the way.

    Args:
        directory: the folder that `build` or `generate` wrote.
        kinds: one or more of "cmake", "arduino", "zephyr", "esp-idf", "example", "selftest" and
            "hil", or "all".
        name: picks one controller where the folder holds several.
    """
    wanted, folder = _chosen([kinds] if isinstance(kinds, str) else list(kinds)), Path(directory)
    stored = only_manifest(folder, name)
    package = _Exporter(stored, _proved_sources(stored))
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
    """NAME.h and NAME.c from disk; rendered again if their "Generated by" comment is gone."""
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
