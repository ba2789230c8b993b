"""Add the C to a result, and the checks of that C once it is compiled."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

from ...codegen.emit.files import render
from ...firmware_sim.calls import Calls
from ...firmware_sim.checks.on_host import run_checks
from ...firmware_sim.targets.costs import check_on_target
from ..files.read import read_bytes
from . import manifest
from .checks import budget_checks
from .command_check import with_command_run
from .manifest import Manifest
from .result import Result
from .scenario_checks import reached, with_worst_runs

_log = logging.getLogger(__name__)
_LARGEST_FILE = 16 << 20  # bytes; far more than any generated C


def read_c(manifest_path: Path, required: bool = False) -> dict[str, bytes]:
    """NAME.h and NAME.c from beside NAME.json. Unless `required`, a missing one is left out."""
    paths = (manifest_path.with_suffix(suffix) for suffix in (".h", ".c"))
    return {x.name: read_bytes(x, _LARGEST_FILE) for x in paths if required or x.is_file()}


def with_files(result: Result) -> Result:
    """The result with its C, whose header lists the checks that have failed or are only tested."""
    missed, tested = manifest.missed(result.manifest), manifest.tested(result.manifest)
    files = render(result.spec.name, *result.certified, missed, result.spec.options, tested)
    return replace(
        result, files=files, manifest=result.manifest | {"files": manifest.hashes(files)}
    )


def with_runs(
    result: Result,
    files: Mapping[str, str | bytes],
    first: Calls | None = None,
    target: str | None = None,
) -> Result:
    """The result with the checks of the compiled files added."""
    spec, (model, program, certificate) = result.spec, result.certified
    _log.info("compiling and testing the C")
    findings = run_checks(spec.name, files, model, program, certificate, first)
    checks = with_command_run(result, files) + findings.checks
    checks = with_worst_runs(spec, checks, certificate, findings.scenarios)
    fields: Manifest = {"reached": findings.reached}
    fields["scenario_runs"] = reached(certificate, findings.scenarios)
    known = result.manifest.get("warnings")
    known = known if isinstance(known, list) else []
    fields["warnings"] = known + [x for x in findings.warnings if x not in known]
    if (target := target or spec.options.target) and findings.calls is not None:
        _log.info("running the C on %s", target)
        check, costs = check_on_target(target, spec.name, files, program, findings.calls)
        checks += [check, *(budget_checks(spec, costs) if costs else [])]
        fields["target"] = costs and asdict(costs)
    return replace(result, runs=findings.scenarios).with_checks(checks, **fields)
