"""Find a folder's manifests, and read one of this release or of an earlier one."""

from __future__ import annotations

import json
import re
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...codegen.emit.environment import MARKER
from ...codegen.structure.formats import Scaling, scale
from ...codegen.structure.implementation import Implementation, Program, Stage
from ...codegen.structure.releases import FORMAT_VERSION, RELEASES
from ...designer.errors import InputError
from ...designer.plants.matrix_plant import MAX_CHANNELS
from ...designer.polynomials.rationals import binary, rational, two_to
from ..files.read import read_text
from ..spec.error_messages import explain
from ..spec.load import Spec, in_file
from .manifest import Manifest


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _StoredStage(_Strict):
    fraction: int = Field(ge=0, le=4096)
    error: int | float
    reference: int | float
    feedback: int | float
    windup: int | float
    others: list[int | float] = []


class _StoredChannel(_Strict):
    accumulating: int = Field(ge=0)
    accumulator_bits: int
    feedback_bits: int = Field(ge=0, le=64)
    carry: bool
    stages: list[_StoredStage] = Field(min_length=2, max_length=201)


class _StoredManifest(_Strict):
    name: str
    spec: dict[str, Any]
    super_stable: bool
    implementation: list[_StoredChannel] = Field(min_length=1, max_length=MAX_CHANNELS)


@dataclass(frozen=True)
class Stored:
    """A manifest as read. Only `spec` and `program` are used; the rest are claims."""

    path: Path
    manifest: Manifest
    spec: Spec
    program: Program


def _parse(path: Path) -> Manifest:
    try:
        data = json.loads(read_text(path), parse_constant=lambda _: None)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON ({error}); generate it again") from None
    if not isinstance(data, dict) or "format_version" not in data:
        raise InputError(f"{path}: is not a superstable manifest")
    return data


def is_manifest(path: Path) -> bool:
    try:
        return _parse(path).keys() >= {"name", "method"}
    except InputError:
        return False


def find_manifests(directory: Path, name: str | None = None) -> list[Path]:
    if not directory.is_dir():
        raise InputError(f"{directory}: is not a folder; give the folder that build wrote")
    # A damaged manifest beside its C is an error to report, not a file to pass over.
    found = [
        path
        for path in sorted(directory.glob("*.json"))
        if name in (None, path.stem)
        and (is_manifest(path) or _is_controller(path.with_suffix(".c")))
    ]
    for path in sorted(directory.glob("*.[ch]")):
        listed = path.with_suffix(".json")
        if name in (None, path.stem) and listed not in found and _is_controller(path):
            raise InputError(
                f"{path}: is a generated controller, but its manifest {listed.name} is missing, so "
                "nothing is proved of it; restore the manifest, build it again, or remove the file"
            )
    if not found:
        wanted = f"{name}.json" if name else "manifest"
        raise InputError(
            f"{directory}: holds no {wanted}; run superstable build SPEC -o {directory}"
        )
    return found


def _is_controller(path: Path) -> bool:
    """Whether the file is a generated NAME.c, even without its comments, or a NAME.h."""
    try:
        text = read_text(path)
    except InputError:
        return False
    source = re.search(r"\w_needs_(arithmetic_shift|ieee_754)\b", text)
    return bool(source or (MARKER in text and re.search(r"void\s+\w+_preset\s*\(", text)))


def load(path: Path) -> Stored:
    """Read a manifest of this release or of an earlier one."""
    data = _parse(path)
    with in_file(str(path)):
        version = data["format_version"]
        if type(version) is not int or version < 1:
            raise InputError(
                f"is {version!r}, which is no format; generate again", "format_version"
            )
        if version not in RELEASES:
            raise InputError(
                f"is {version}, so a newer release of superstable wrote this output; this release "
                f"reads formats 1 to {FORMAT_VERSION}, so upgrade superstable",
                "format_version",
            )
        return _read(path, data)


def only_manifest(directory: str | PathLike[str], name: str | None) -> Stored:
    paths = find_manifests(Path(directory), name)
    if len(paths) > 1:
        names = ", ".join(path.stem for path in paths)
        raise InputError(f"{directory}: holds several controllers ({names}); choose one by name")
    return load(paths[0])


def _read(path: Path, data: Manifest) -> Stored:
    listed = isinstance(given := data.get("implementation"), list)
    fields = data | {"implementation": given if listed else [given]}
    try:
        read = _StoredManifest.model_validate(fields)
    except ValidationError as failure:
        raise explain(_StoredManifest, failure) from None
    spec = Spec.from_dict(read.spec)
    if not spec.name == read.name == path.stem:
        raise InputError("differs from the file's name or the spec's; generate again", "name")
    scaling = scale(spec.model, spec.tables.code.format)
    channels = (
        _channel(each, scaling, i, data["format_version"])
        for i, each in enumerate(read.implementation)
    )
    program = Program(tuple(channels))
    if defect := program.defect():
        raise InputError(f"{defect}; generate again", "implementation")
    return Stored(path, data, spec, program)


def _channel(given: _StoredChannel, scaling: Scaling, index: int, version: int) -> Implementation:
    stages = []
    for stage in given.stages:
        own = [stage.error, stage.reference]
        # Where a matrix controller has anything in `own`, the count of weights is wrong.
        drives = [*(own if any(own) or not scaling.arrays else []), *stage.others]
        *weights, feedback, windup = (
            (rational(x) if isinstance(x, int) else binary(x)) * two_to(-stage.fraction)
            for x in (*drives, stage.feedback, stage.windup)
        )
        stages.append(
            Stage((*weights, feedback * two_to(given.feedback_bits), windup), stage.fraction)
        )
    blank = Implementation.blank(scaling, index, len(stages), given.accumulating)
    return replace(
        blank, stages=tuple(stages), version=version, **given.model_dump(exclude={"stages"})
    )
