"""Check a folder of generated C, trusting nothing in it but the spec and the coefficients."""

from __future__ import annotations

import operator
import re
from dataclasses import replace
from pathlib import Path

from ..codegen import certify, render
from ..codegen.bank import Bank
from ..codegen.bank_certificate import certify_bank
from ..codegen.bank_source import render_bank
from ..codegen.certificate import require_signals
from ..codegen.options import check_target
from ..codegen.tokens import difference
from ..designer import InputError
from ..designer.multivariable.channels import MatrixProblem
from ..firmware_sim.checks import Check
from . import assess, manifest, matrix_steps
from .commanding import command_checks
from .manifest import Manifest, Stored
from .pipeline import Folder, Result, with_runs
from .text import read_bytes
from .traces import load_calls

# Without blanks and comment marks; # stands for a number.
_HEADER_CLAIMS = {
    "tracking_error": r"\|r-y\|<=#",
    "steady_error": r"<=#inthelongrun",
    "control": r"\|u\|<=#",
    "largest step": r"stepsupto#",
    "step": r"stepsbyatmost#",
    "disturbance": r"\|disturbance\|<=#",
    "noise": r"noise\|<=#",
    "u is never clamped": r"uisneverclamped()",
}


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
        files = render_bank(spec.name, problem, code, proof) if proof.ranges else {}
        claims, checks = matrix_steps.claims(code, proof), matrix_steps.proof_checks(proof)
        return Result(spec, claims, code.controller, checks, code, proof, files)
    implementation = stored.implementation
    controller, files = implementation.controller, {}
    certificate = certify(problem, implementation)
    checks = assess.proof_checks(problem, controller, certificate, stored.manifest["super_stable"])
    checks += command_checks(spec, controller)
    claims = manifest.claims(require_signals(problem), implementation, certificate)
    if certificate.ranges is not None:
        files = render(spec.name, problem, implementation, certificate, options=spec.options)
    return Result(spec, claims, controller, checks, implementation, certificate, files)


def recheck(stored: Stored) -> tuple[Result, dict[str, bytes]]:
    """The checks that need no compiler, and the C files that were found."""
    spec, folder, on_disk = stored.spec, stored.path.parent, {}
    if defect := stored.code.defect():
        raise InputError(f"{stored.path}: implementation: {defect}; generate it again")
    result = _proved(stored)
    claims, certificate, files = result.manifest, result.proof, result.files
    assert certificate is not None
    verdict = manifest.outcome(certificate, result.checks)["verdict"]
    checks = [*result.checks, _claims_check(stored.manifest, claims, verdict)]
    if files:
        on_disk = {n: read_bytes(folder / n, 16 << 20) for n in files if (folder / n).is_file()}
        checks.append(_source_check(files, on_disk))
        header = f"{spec.name}.h"
        checks.append(
            _header_check(on_disk.get(header, b"").decode(errors="replace"), files[header])
        )
    whole = stored.manifest | claims | manifest.outcome(certificate, checks)
    for key in ("reached", "target", "files"):  # They describe an earlier run.
        whole.pop(key, None)
    return replace(result, manifest=whole, checks=checks, directory=folder), on_disk


def _claims_check(stored: Manifest, claims: Manifest, verdict: str) -> Check:
    wrong = [
        key
        for key, value in claims.items()
        if not (operator.eq if key == "implemented" else _same)(stored.get(key), value)
    ]
    if stored.get("verdict") not in (verdict, "failed"):
        wrong.append("verdict")
    if wrong:
        return Check("manifest", False, f"recomputing gives another {' and '.join(wrong)}")
    return Check("manifest", True, "the stored polynomials, bounds and verdict are as recomputed")


def _same(stored: object, recomputed: object) -> bool:
    """Equal, but for the last digit of a bound, which the order of a float sum can move."""
    if isinstance(recomputed, dict):
        return isinstance(stored, dict) and all(
            _same(stored.get(key), value) for key, value in recomputed.items()
        )
    if isinstance(recomputed, list) and isinstance(stored, list):
        return len(stored) == len(recomputed) and all(map(_same, stored, recomputed))
    if isinstance(recomputed, float) and isinstance(stored, float):
        return abs(stored - recomputed) <= 2e-6 * abs(recomputed)
    return stored == recomputed


def _source_check(expected: dict[str, str], on_disk: dict[str, bytes]) -> Check:
    """Tests cannot show that edited C is right for every input; only the same tokens can."""
    for name, text in expected.items():
        if name not in on_disk:
            return Check("source", False, f"{name} is missing")
        if where := difference(on_disk[name].decode(errors="replace"), text):
            return Check("source", False, f"{name} is not the code that is proved: {where}")
    return Check("source", True, "apart from comments and layout, the C is the code that is proved")


def _header_claims(text: str) -> dict[str, list[float]]:
    flat, number = re.sub(r"[\s*/]", "", text), r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
    return {
        name: [float(x or 0) for x in re.findall(pattern.replace("#", number), flat)]
        for name, pattern in _HEADER_CLAIMS.items()
    }


def _header_check(found: str, expected: str) -> Check:
    """The header's comment may be removed or reflowed, but may not claim what is not proved."""
    proved = _header_claims(expected)
    for name, values in _header_claims(found).items():
        if values and not _same(values, proved[name]):
            return Check("header", False, f"its comment makes a claim that is not proved: {name}")
    return Check("header", True, "its comment claims no other bounds than those proved")
