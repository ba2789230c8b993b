"""The commands `design`, `generate` and `build`, as functions."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ...codegen.emit.files import render
from ...codegen.proof.strategy.prover import completed
from ...codegen.quantisation.selection import rounded_design
from ...designer.models.structure import Design
from ...designer.multivariable.design import MatrixDesign
from ...designer.shaping.concessions import SCENARIOS_MISSED
from ...firmware_sim.checks.on_host import breaks_at_once
from ..files.write import write_all
from ..results import manifest
from ..results.assumptions import of_proof, of_spec, with_notices
from ..results.checks import BUDGETS, analysis, design_checks, proof_checks
from ..results.command_check import command_checks
from ..results.compiled import with_files, with_runs
from ..results.manifest import Manifest
from ..results.measured_check import measured_checks
from ..results.optimum import optimum
from ..results.result import FAILED_FOLDER, Folder, Result
from ..results.warnings import design_warnings, proof_warnings, refuse_absurd_gains
from ..spec.load import Spec, SpecLike, in_file, load_spec
from ..spec.method_dispatch import run_method
from .output_folder import has_output


def design(spec: SpecLike) -> Result:
    """Design a controller and check it against the limits. Writes nothing.

    Args:
        spec: the path of a spec file, or a `Spec`.
    """
    spec = load_spec(spec)
    with in_file(spec.origin):
        found, fields = _designed(spec)
        checks = design_checks(spec.described, found.controller)
        checks += measured_checks(spec, found.controller) + command_checks(spec, found.controller)
    return Result(spec, fields | {"checks": manifest.check_list(checks)}, found.controller, checks)


def generate(spec: SpecLike, directory: Folder | None = None, *, quick: bool = False) -> Result:
    """Design, round and prove. Needs no compiler.

    Args:
        spec: the path of a spec file, or a `Spec`.
        directory: where to write NAME.h, NAME.c and NAME.json; by default nowhere.
        quick: prove no envelopes. Only `build` or `verify` can then give the verdict "tested".
    """
    return _produce(load_spec(spec), directory, quick, compiled=False)


def build(spec: SpecLike, directory: Folder | None = None, *, quick: bool = False) -> Result:
    """`generate`, and also compile the C and test it in the loop.

    Args:
        spec: the path of a spec file, or a `Spec`.
        directory: where to write, if anywhere. Output that fails a check never replaces earlier
            output: it then goes to DIR/failed.
        quick: prove no envelopes, and accept the verdict "tested". The controller is the same.
    """
    return _produce(load_spec(spec), directory, quick, compiled=True)


def _designed(spec: Spec) -> tuple[Design | MatrixDesign, Manifest]:
    """The design, and the manifest's account of it."""
    found = run_method(spec)
    if found.method != "given":
        refuse_absurd_gains(spec.described, found.controller)
    figures = analysis(spec.described, found.controller)
    fields = manifest.header(spec.name, found) | {
        "warnings": [*found.notes, *design_warnings(spec.described, found.controller, figures)],
        "analysis": figures,
    }
    fields = with_notices(fields, of_spec(spec))
    if isinstance(found, Design):
        pid = None if spec.tables.sensors else found.controller.pid(spec.tables.sample_time)
        fields |= {"defaults": dict(found.defaults), "pid": pid, "optimum": optimum(spec, found)}
    return found, fields


def _generated(spec: Spec, compiled: bool) -> Result:
    model, code = spec.model, spec.tables.code
    found, fields = _designed(spec)
    choice = rounded_design(model, found, code.format, code.accumulator, code.target)
    program, linear = choice.implementation.program, choice.certificate
    effort, broken = spec.tables.proof.effort, False
    if compiled and effort and not linear.failure and any(x.requirements for x in model.scenarios):
        files = render(spec.name, model, program, linear, (), spec.options)
        broken = breaks_at_once(spec.name, files, model, program)
    certificate = completed(linear, effort=effort, broken=broken)
    super_stable = isinstance(found, Design) and found.super_stable
    fields["warnings"] += [*choice.notes, *proof_warnings(model, program, certificate)]
    fields = with_notices(fields, of_proof(model, program, certificate))
    if not code.target and any(getattr(code, f"max_{name}") is not None for name in BUDGETS):
        fields["warnings"].append(
            "the budgets in [code] are checked only with code.target or verify --target"
        )
    result = Result(spec, fields, found.controller, [], program.code, certificate).with_checks(
        proof_checks(spec, program, certificate, super_stable),
        **manifest.claims(model, program, certificate),
        super_stable=super_stable,
        choices=certificate.choices,
        spec=spec.to_dict(),
        implementation=model.shaped(map(manifest.coefficients, program.channels)),
    )
    return with_files(result)


def _produce(spec: Spec, directory: Folder | None, quick: bool, compiled: bool) -> Result:
    spec = spec.quick() if quick else spec
    folder = None if directory is None else Path(directory)
    if folder is not None:
        has_output(folder, spec.name)  # Refuses the user's own files before the long work.
    with in_file(spec.origin):
        result = _generated(spec, compiled)
    if compiled:  # Rendered again, so that the header names any check that the compiled C failed.
        result = with_files(with_runs(result, result.files))
    if result.verdict in ("proved", "tested"):  # Then the design's own estimate was too cautious.
        kept = [x for x in result.manifest["warnings"] if not x.startswith(SCENARIOS_MISSED)]
        result = replace(result, manifest=result.manifest | {"warnings": kept})
    if folder is None:
        return result
    if has_output(folder, spec.name) and not result.passed:
        folder /= FAILED_FOLDER
        has_output(folder, spec.name)
    write_all(folder, result.files | {f"{spec.name}.json": manifest.dumps(result.manifest)})
    return replace(result, directory=folder)
