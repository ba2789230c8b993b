"""The manifest NAME.json: what it holds, and how it is read back."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from flint import fmpq
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...codegen.bank import Bank, Scalings
from ...codegen.bank_certificate import BankCertificate
from ...codegen.emit.environment import MARKER
from ...codegen.proof.certificate import BOUNDS, Certificate, require_signals
from ...codegen.structure.formats import Scaling, scale
from ...codegen.structure.implementation import FORMAT_VERSION, TERMS, Implementation, Stage
from ...designer.errors import InputError
from ...designer.models.controller import EQUATION, Controller, MatrixController
from ...designer.models.loop_model import MatrixProblem
from ...designer.models.signals import Signals
from ...designer.plants.matrix_plant import MAX_CHANNELS
from ...designer.polynomials.rationals import binary, rational, two_to
from ...firmware_sim.checks.result import Check
from ..files.read import read_text
from ..spec.error_messages import explain
from ..spec.load import ONLY_SCALAR, Spec, in_file

Manifest = dict[str, Any]
_Model = TypeVar("_Model", bound=BaseModel)
Law = Controller | MatrixController


def polynomials(controller: Law) -> dict[str, list[Any]]:
    if isinstance(controller, Controller):
        return {name: list(getattr(controller, name)) for name in "RTS"}
    return {name: getattr(controller, name).tolist() for name in "RTS"}


def header(spec: Spec, method: str, objective: float | None, controller: Law) -> Manifest:
    return {
        "format_version": FORMAT_VERSION,
        "name": spec.name,
        "method": method,
        "objective": objective,
        "equation": EQUATION,
        "controller": polynomials(controller),
    }


def claims(signals: Signals, implementation: Implementation, certificate: Certificate) -> Manifest:
    """The fields that follow from the spec and the stored coefficients."""
    scaling = implementation.scaling
    return {
        "implemented": polynomials(implementation.controller),
        "code": {
            "format": scaling.format.name,
            "y_lsb": float(scaling.y_lsb),
            "u_lsb": float(scaling.u_lsb),
            "y_offset": float(scaling.y_offset),
            "u_offset": float(scaling.u_offset),
            **({"u_safe": float(scaling.safe)} if implementation.has_start else {}),
            "y_unit": signals.y_unit,
            "u_unit": signals.u_unit,
            "structure": implementation.form,
            "accumulator_bits": implementation.accumulator_bits or None,
        },
        "bounds": {name: certificate.bounds.get(name) for name in BOUNDS},
        "certificate": {
            "covers": certificate.covers,
            "condition": certificate.condition or None,
            "largest_step": certificate.largest_step,
            "budget": certificate.budget,
        },
    }


def outcome(certificate: Certificate | BankCertificate, checks: Sequence[Check]) -> Manifest:
    verdict = certificate.verdict if all(check.passed for check in checks) else "failed"
    return {"verdict": verdict, "checks": check_list(checks)}


def check_list(checks: Sequence[Check]) -> list[dict[str, Any]]:
    return [{"name": c.name, "passed": c.passed, "detail": c.detail} for c in checks]


def missed(checks: object) -> tuple[str, ...]:
    """What a header lists under FAILED, from a manifest's `checks`, which may be damaged."""
    entries = [c for c in checks if isinstance(c, dict)] if isinstance(checks, list) else []
    failed = [(str(c.get("name")), str(c.get("detail"))) for c in entries if not c.get("passed")]
    return tuple(x if name.startswith("limits.") else f'the check "{name}"' for name, x in failed)


def hashes(files: Mapping[str, str]) -> dict[str, str]:
    return {name: hashlib.sha256(text.encode()).hexdigest() for name, text in files.items()}


def dumps(manifest: Manifest) -> str:
    return json.dumps(manifest, indent=2, allow_nan=False) + "\n"


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _StoredStage(_Strict):
    fraction: int = Field(ge=0, le=4096)
    error: int | float
    reference: int | float
    feedback: int | float
    windup: int | float
    others: list[int | float] = []


class _StoredImplementation(_Strict):
    accumulating: int = Field(ge=0)
    accumulator_bits: int
    feedback_bits: int = Field(ge=0, le=64)
    carry: bool
    stages: list[_StoredStage] = Field(min_length=2, max_length=201)


class _StoredManifest(_Strict):
    name: str
    spec: dict[str, Any]
    super_stable: bool


class _StoredScalar(_Strict):
    implementation: _StoredImplementation


class _StoredBank(_Strict):
    implementation: list[_StoredImplementation] = Field(min_length=1, max_length=MAX_CHANNELS)


def stored(implementation: Implementation) -> dict[str, Any]:
    """The coefficients exactly as the C holds them."""
    number = float if implementation.format.is_float else int
    fields = ("accumulating", "accumulator_bits", "feedback_bits", "carry")
    stages: list[dict[str, Any]] = []
    for i, stage in enumerate(implementation.stages):
        values = {term: number(implementation.stored(i, term)) for term in implementation.terms}
        stages.append({"fraction": stage.fraction} | {term: values.pop(term) for term in TERMS})
        if values:
            stages[-1]["others"] = list(values.values())
    return {name: getattr(implementation, name) for name in fields} | {"stages": stages}


@dataclass(frozen=True)
class Stored:
    """A manifest as read. Only `spec` and `code` are used; the rest are claims."""

    path: Path
    manifest: Manifest
    spec: Spec
    code: Implementation | Bank
    names_every_limit: bool = True  # whether `certificate.condition` lists all that may be reached

    @property
    def implementation(self) -> Implementation:
        if isinstance(self.code, Bank):
            raise InputError(f"{self.path}: {ONLY_SCALAR}")
        return self.code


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
        if version not in _READERS:
            raise InputError(
                f"is {version}, so a newer release of superstable wrote this output; this release "
                f"reads formats 1 to {FORMAT_VERSION}, so upgrade superstable",
                "format_version",
            )
        return _READERS[version](path, data)


def _read_format_1(path: Path, data: Manifest) -> Stored:
    """Its C has no `_start`, and its `condition` names one limit, but stands for every clamp."""
    return replace(_read_format_2(path, data), names_every_limit=False)


def _read_format_2(path: Path, data: Manifest) -> Stored:
    model, version = _validated(_StoredManifest, data), data["format_version"]
    spec = Spec.from_dict(model.spec)
    if not spec.name == model.name == path.stem:
        raise InputError("differs from the file's name or the spec's; generate again", "name")
    problem, kind = spec.described, spec.tables.code.format
    if not isinstance(problem, MatrixProblem):
        scaling = scale(require_signals(problem), problem.plant.sample_time, kind)
        given = _validated(_StoredScalar, data).implementation
        return Stored(path, data, spec, _implementation(given, version, scaling))
    scalings, channels = Scalings.of(problem, kind), _validated(_StoredBank, data).implementation
    if len(channels) != len(scalings.inputs):
        raise InputError("needs one entry for each input; generate again", "implementation")
    found = (
        _implementation(each, version, scalings.inputs[i], scalings.operands(i))
        for i, each in enumerate(channels)
    )
    return Stored(path, data, spec, Bank(scalings, tuple(found)))


_READERS: dict[int, Callable[[Path, Manifest], Stored]] = {1: _read_format_1, 2: _read_format_2}


def _validated(model: type[_Model], data: Manifest) -> _Model:
    try:
        return model.model_validate(data)
    except ValidationError as failure:
        raise explain(model, failure) from None


def _implementation(
    given: _StoredImplementation,
    version: int,
    scaling: Scaling,
    others: tuple[tuple[str, fmpq], ...] = (),
) -> Implementation:
    stages = []
    for stage in given.stages:
        if len(stage.others) != len(others):
            raise InputError(
                "has the wrong number of coefficients; generate again", "implementation"
            )
        e, r, f, w, *more = (
            (rational(x) if isinstance(x, int) else binary(x)) * two_to(-stage.fraction)
            for x in (*(getattr(stage, term) for term in TERMS), *stage.others)
        )
        stages.append(Stage(e, r, f * two_to(given.feedback_bits), w, stage.fraction, tuple(more)))
    return Implementation(
        scaling,
        tuple(stages),
        others=others,
        version=version,
        **given.model_dump(exclude={"stages"}),
    )
