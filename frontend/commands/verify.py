"""Check a folder of generated C, trusting nothing in it but the spec and the coefficients."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ...codegen.bank import Bank
from ...codegen.bank_certificate import certify_bank
from ...codegen.emit.files import Files
from ...codegen.emit.options import check_target
from ...codegen.proof.c_tokens import difference
from ...codegen.proof.certificate import certify, require_signals
from ...codegen.proof.header_comments import false_claim
from ...designer.errors import InputError
from ...designer.models.loop_model import MatrixProblem
from ...firmware_sim.checks.result import Check
from .. import matrix_steps
from ..files.read import read_bytes
from ..logs.call_trace import load_calls
from ..results import checks as assess
from ..results import manifest
from ..results.command_check import command_checks
from ..results.manifest import Manifest, Stored
from ..results.stored_claims import check_claims
from .build import Folder, Result, source_files, with_runs


def only_manifest(directory: Folder, name: str | None) -> Stored:
    paths = manifest.find_manifests(Path(directory), name)
    if len(paths) > 1:
        names = ", ".join(path.stem for path in paths)
        raise InputError(f"{directory}: holds several controllers ({names}); choose one by name")
    return manifest.load(paths[0])


def verify(
    directory: Folder,
    name: str | None = None,
    *,
    replay: Folder | None = None,
    target: str | None = None,
) -> Result:
    """Prove the bounds again, and compile and test the C that is in the folder now.

    `name` picks one controller where the folder holds several. `replay` is a saved failing input.
    `target` is a processor to run the C on as well, in place of the spec's.
    """
    stored = only_manifest(directory, name)
    if target := target and target.lower():
        check_target(target, stored.implementation.format.name)
    first = None if replay is None else load_calls(Path(replay), stored.implementation.format)
    result, on_disk = recheck(stored)
    return with_runs(result, on_disk, first, target) if len(on_disk) == 2 else result


def _proved(stored: Stored) -> Result:
    """The proof done again. The manifest holds only what follows from it."""
    spec, code, problem = stored.spec, stored.code, stored.spec.described
    if isinstance(problem, MatrixProblem):
        assert isinstance(code, Bank)
        proof = certify_bank(problem, code)
        claims, checks = matrix_steps.claims(code, proof), matrix_steps.proof_checks(proof)
        return Result(spec, claims, code.controller, checks, code, proof)
    implementation = stored.implementation
    controller = implementation.controller
    certificate = certify(problem, implementation)
    checks = assess.proof_checks(problem, controller, certificate, stored.manifest["super_stable"])
    checks += command_checks(spec, controller)
    claims = manifest.claims(require_signals(problem), implementation, certificate)
    return Result(spec, claims, controller, checks, implementation, certificate)


def recheck(stored: Stored) -> tuple[Result, dict[str, bytes]]:
    """The checks that need no compiler, and the C files that were found."""
    spec, folder, on_disk = stored.spec, stored.path.parent, {}
    if defect := stored.code.defect():
        raise InputError(f"{stored.path}: implementation: {defect}; generate it again")
    result = _proved(stored)
    claims, certificate = result.manifest, result.proof
    assert certificate is not None
    verdict = manifest.outcome(certificate, result.checks)["verdict"]
    claimed = check_claims(stored, claims, verdict)
    checks = [*result.checks, claimed]
    if certificate.ranges:
        files = source_files(result, manifest.missed(manifest.check_list(result.checks)))
        result = replace(result, files=files)
        on_disk = {n: read_bytes(folder / n, 16 << 20) for n in files if (folder / n).is_file()}
        wordings = [files, *([_as_stored(result, stored.manifest)] if claimed.passed else [])]
        header = f"{spec.name}.h"
        originals = [text for each in wordings for text in (each[header], each.older_comments)]
        checks += [_source_check(files, on_disk), _header_check(on_disk.get(header), originals)]
    whole = stored.manifest | claims | manifest.outcome(certificate, checks)
    for key in ("reached", "target", "files"):  # They describe an earlier run.
        whole.pop(key, None)
    return replace(result, manifest=whole, checks=checks, directory=folder), on_disk


def _as_stored(result: Result, stored: Manifest) -> Files:
    """The C with the manifest's claims, which may be weaker than the recomputed ones."""
    assert result.proof is not None
    said, proof = stored["certificate"], result.proof
    bounds = {name: stored["bounds"].get(name) or bound for name, bound in proof.bounds.items()}
    fields: Manifest = {"bounds": bounds, "largest_step": said.get("largest_step")}
    proof = replace(proof, condition=str(said.get("condition") or ""), **fields)
    return source_files(replace(result, proof=proof), manifest.missed(stored.get("checks")))


def _source_check(expected: dict[str, str], on_disk: dict[str, bytes]) -> Check:
    """Tests cannot show that edited C is right for every input; only the same tokens can."""
    for name, text in expected.items():
        if name not in on_disk:
            return Check("source", False, f"{name} is missing")
        if where := difference(on_disk[name].decode(errors="replace"), text):
            return Check("source", False, f"{name} is not the code that is proved: {where}")
    return Check("source", True, "apart from comments and layout, the C is the code that is proved")


def _header_check(found: bytes | None, originals: list[str]) -> Check:
    if fault := false_claim((found or b"").decode(errors="replace"), originals):
        return Check("header", False, f"its comment {fault}")
    return Check("header", True, "its comments claim and assume just what is proved")
