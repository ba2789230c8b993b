"""Check a folder of generated C, trusting nothing in it but the spec and the coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from ...codegen.emit.files import header_comments
from ...codegen.emit.options import check_target
from ...codegen.proof.kernel.certificate import Following, ScenarioClaim, in_words
from ...codegen.proof.kernel.recovery import Recovery
from ...codegen.proof.strategy.prover import replayed
from ...codegen.proof.text.c_tokens import difference
from ...codegen.proof.text.header_comments import audit
from ...firmware_sim.checks.result import Check
from ...firmware_sim.host.simulator import compiling
from ..results import manifest
from ..results.assumptions import of_proof, of_spec
from ..results.checks import proof_checks
from ..results.compiled import read_c, with_files, with_runs
from ..results.manifest import Manifest
from ..results.manifest_reader import Stored, only_manifest
from ..results.result import Folder, Result
from ..results.stored_claims import check_claims, limit_conditions, unchecked, wanted_metrics


def verify(
    directory: Folder,
    name: str | None = None,
    *,
    replay: Folder | None = None,
    target: str | None = None,
) -> Result:
    """Prove the bounds again, and compile and test the C that is in the folder now.

    Args:
        directory: the folder that `build` or `generate` wrote.
        name: picks one controller where the folder holds several.
        replay: a saved failing input, whose calls are made as well.
        target: a processor to run the C on as well, in place of the spec's.
    """
    stored = only_manifest(directory, name)
    if target := target and target.lower():
        check_target(target, stored.program.format.name)
    first = None
    if replay is not None:
        from ..logs.call_trace import load_calls

        first = load_calls(Path(replay), stored.program.scaling)
    with compiling(stored.spec.name, read_c(stored.path), stored.program):
        result, on_disk = recheck(stored)
    return with_runs(result, on_disk, first, target) if len(on_disk) == 2 else result


def recheck(stored: Stored) -> tuple[Result, dict[str, bytes]]:
    """Run the checks that need no compiler. Returns the result, and the C files found on disk."""
    spec, program, folder, on_disk = stored.spec, stored.program, stored.path.parent, {}
    wanted = wanted_metrics(stored.manifest, spec.model.claims_step)
    choices = stored.manifest.get("choices")
    certificate = replayed(
        spec.model, program, choices if isinstance(choices, dict) else {}, wanted
    )
    claims = manifest.claims(spec.model, program, certificate)
    result = Result(
        spec,
        stored.manifest | claims,
        program.controller,
        [],
        program.code,
        certificate,
        directory=folder,
    )
    result = result.with_checks(
        proof_checks(spec, program, certificate, stored.manifest["super_stable"])
    )
    tight = manifest.claims(spec.model, program, certificate.tight or certificate)
    claimed = check_claims(stored, claims, tight, result)
    checks = [*result.checks, claimed]
    notices = [*of_spec(spec), *of_proof(spec.model, program, certificate)]
    doubts = [x.text for x in notices if x.doubt]
    if certificate.ranges:
        result = with_files(result)
        on_disk = read_c(stored.path)
        # The header may state what is proved now, or the manifest's claims if those follow from it.
        manifests = [result.manifest, *([stored.manifest] if claimed.passed else [])]
        originals = [text for each in manifests for text in _comments(result, each)]
        checks += [
            source_check(result.files, on_disk),
            _header_check(on_disk.get(f"{spec.name}.h"), originals),
        ]
    result = result.with_checks(checks, doubts=doubts, unchecked=unchecked(stored.manifest, claims))
    for key in ("reached", "scenario_runs", "target", "files"):  # They describe an earlier run.
        result.manifest.pop(key, None)
    return result, on_disk


def _comments(result: Result, claims: Manifest) -> list[str]:
    """The comments that a header would have if it stated the bounds and condition in `claims`."""
    model, program, certificate = result.certified
    said, bounds, recovery = claims["certificate"], claims["bounds"], claims.get("recovery")
    following = Following(bounds.get("following_error"), bounds.get("following_control"))
    stated = replace(
        certificate,
        bounds={name: bounds.get(name) or x for name, x in certificate.bounds.items()},
        condition=in_words(model, limit_conditions(said, model)),
        largest_step=said.get("largest_step"),
        scenarios=tuple(
            ScenarioClaim(*map(entry.get, ScenarioClaim._fields))
            for entry in claims.get("scenarios", [])
        ),
        recovery=Recovery(*map(recovery.get, Recovery._fields)) if recovery else None,
        following=certificate.following and following,
    )
    return header_comments(
        result.spec.name, model, program, stated, manifest.missed(claims), manifest.tested(claims)
    )


def source_check(expected: dict[str, str], on_disk: Mapping[str, bytes]) -> Check:
    """Check that the C has the proved code's tokens. Tests cannot cover every input of edited C."""
    for name, text in expected.items():
        if name not in on_disk:
            return Check("source", False, f"{name} is missing")
        if where := difference(on_disk[name].decode(errors="replace"), text):
            return Check("source", False, f"{name} is not the code that is proved: {where}")
    return Check("source", True, "apart from comments and layout, the C is the code that is proved")


def _header_check(found: bytes | None, originals: list[str]) -> Check:
    fault, own = audit((found or b"").decode(errors="replace"), originals)
    if fault:
        return Check("header", False, f"its comment {fault}")
    detail = "the generated comments that it holds are unchanged"
    if own:
        detail += f'; any others are not checked, such as "{own[0]}"'
    return Check("header", True, detail)
