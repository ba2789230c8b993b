"""The steps of the command line, as functions: design, generate, build."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path

from ...codegen.bank import Bank
from ...codegen.bank_certificate import BankCertificate, implement_bank
from ...codegen.bank_source import render_bank
from ...codegen.emit.files import Files, render
from ...codegen.proof.certificate import Certificate, require_signals
from ...codegen.quantisation.selection import implement
from ...codegen.structure.implementation import Implementation
from ...designer.errors import InputError
from ...designer.models.controller import Controller
from ...designer.models.loop_model import MatrixProblem
from ...firmware_sim.bank_checks import run_bank_checks
from ...firmware_sim.calls import Calls
from ...firmware_sim.checks.on_host import run_checks
from ...firmware_sim.checks.result import Check
from ...firmware_sim.targets.costs import check_on_target
from .. import matrix_steps
from ..files.write import write_all
from ..results import checks as assess
from ..results import manifest
from ..results.command_check import command_checks, with_command_run
from ..results.manifest import Law, Manifest
from ..results.optimum import optimum
from ..spec.load import ONLY_SCALAR, Spec, SpecLike, in_file, load_spec
from ..spec.method_dispatch import run_method
from .output_folder import has_output

Folder = str | PathLike[str]
FAILED_FOLDER = "failed"


@dataclass(frozen=True)
class Result:
    """What a step found. `manifest` is what `--json` prints."""

    spec: Spec
    manifest: Manifest
    law: Law  # as designed; from `verify`, as implemented
    checks: list[Check]
    code: Implementation | Bank | None = None
    proof: Certificate | BankCertificate | None = None
    files: dict[str, str] = field(default_factory=dict)  # NAME.h and NAME.c
    directory: Path | None = None  # where they are

    # These three are `law`, `code` and `proof` for a loop with one input and one output.
    @property
    def controller(self) -> Controller:
        if not isinstance(self.law, Controller):
            raise InputError(ONLY_SCALAR)
        return self.law

    @property
    def implementation(self) -> Implementation | None:
        if isinstance(self.code, Bank):
            raise InputError(ONLY_SCALAR)
        return self.code

    @property
    def certificate(self) -> Certificate | None:
        if isinstance(self.proof, BankCertificate):
            raise InputError(ONLY_SCALAR)
        return self.proof

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def verdict(self) -> str | None:
        """ "proved", "conditional" or "failed"; None after `design` alone."""
        return self.manifest.get("verdict")


def _matrix_designed(spec: Spec, problem: MatrixProblem, with_code: bool) -> Result:
    design = matrix_steps.run_method(spec, problem)
    head = manifest.header(spec, design.method, design.objective, design.controller)
    matrix_steps.refuse_absurd_gains(problem, design)
    head |= matrix_steps.about(spec, problem, design)
    if not with_code:
        checks = [Check("stability", True, "the loop is stable with the plant")]
        return Result(
            spec, head | {"checks": manifest.check_list(checks)}, design.controller, checks
        )
    bank, certificate = implement_bank(problem, design, spec.tables.code.format)
    checks = matrix_steps.proof_checks(certificate)
    head["warnings"] += matrix_steps.proof_warnings(problem, certificate)
    whole = head | matrix_steps.claims(bank, certificate) | manifest.outcome(certificate, checks)
    whole |= {
        "super_stable": False,
        "spec": spec.to_dict(),
        "implementation": list(map(manifest.stored, bank.channels)),
    }
    return Result(spec, whole, design.controller, checks, bank, certificate)


def _designed(spec: Spec, with_code: bool) -> Result:
    problem = spec.described
    if isinstance(problem, MatrixProblem):
        return _matrix_designed(spec, problem, with_code)
    if with_code:
        require_signals(problem)
    design = run_method(spec)
    controller = design.controller
    if design.method != "given":
        assess.refuse_absurd_gains(problem, controller)
    figures = assess.analysis(problem, controller)
    warnings = [*design.notes, *assess.design_warnings(problem, controller, figures)]
    head = manifest.header(spec, design.method, design.objective, controller)
    about = {
        "warnings": warnings,
        "defaults": dict(design.defaults),
        "pid": controller.pid(problem.plant.sample_time),
        "analysis": figures,
        "optimum": optimum(spec, design),
    }
    if not with_code:
        checks = assess.design_checks(problem, controller) + command_checks(spec, controller)
        return Result(
            spec, head | about | {"checks": manifest.check_list(checks)}, controller, checks
        )
    code = spec.tables.code
    choice = implement(problem, design, code.format, code.accumulator)
    implementation, certificate = choice.implementation, choice.certificate
    checks = assess.proof_checks(
        problem, implementation.controller, certificate, design.super_stable
    )
    checks += command_checks(spec, implementation.controller)
    warnings += [*choice.notes, *assess.proof_warnings(problem, controller, certificate)]
    if not code.target and any(getattr(code, f"max_{name}") is not None for name in assess.BUDGETS):
        warnings.append(
            "the budgets in [code] are checked only with code.target or verify --target"
        )
    whole = (
        head
        | manifest.claims(require_signals(problem), implementation, certificate)
        | manifest.outcome(certificate, checks)
    )
    whole |= about | {
        "super_stable": design.super_stable,
        "spec": spec.to_dict(),
        "implementation": manifest.stored(implementation),
    }
    return Result(spec, whole, controller, checks, implementation, certificate)


def source_files(result: Result, missed: tuple[str, ...]) -> Files:
    """NAME.h and NAME.c for a result's code and proof. The header lists `missed` as failures."""
    spec, code, proof = result.spec, result.code, result.proof
    if isinstance(spec.described, MatrixProblem):
        assert isinstance(code, Bank)
        assert isinstance(proof, BankCertificate)
        return render_bank(spec.name, spec.described, code, proof, missed)
    assert isinstance(code, Implementation)
    assert isinstance(proof, Certificate)
    return render(spec.name, spec.described, code, proof, missed, spec.options)


def _with_files(result: Result) -> Result:
    files = source_files(result, manifest.missed(result.manifest["checks"]))
    return replace(
        result, files=files, manifest=result.manifest | {"files": manifest.hashes(files)}
    )


def design(spec: SpecLike) -> Result:
    """Design a controller and check it against the limits. Writes nothing."""
    spec = load_spec(spec)
    with in_file(spec.origin):
        return _designed(spec, with_code=False)


def generate(spec: SpecLike, directory: Folder | None = None) -> Result:
    """Design, round and prove, and write the C if a folder is given. Needs no compiler."""
    return _produce(load_spec(spec), directory, compiled=False)


def build(spec: SpecLike, directory: Folder | None = None) -> Result:
    """`generate`, and also compile the C and test it in the loop.

    Output that fails a check never replaces earlier output: it then goes to DIR/failed.
    """
    return _produce(load_spec(spec), directory, compiled=True)


def with_runs(
    result: Result,
    files: Mapping[str, str | bytes],
    first: Calls | None = None,
    target: str | None = None,
) -> Result:
    """The result with the checks of the compiled files added."""
    spec, code, proof = result.spec, result.code, result.proof
    if isinstance(spec.described, MatrixProblem):
        assert isinstance(code, Bank)
        assert isinstance(proof, BankCertificate)
        findings = run_bank_checks(spec.name, files, spec.described, code, proof)
        checks = result.checks + findings.checks
        whole = result.manifest | {"reached": findings.reached} | manifest.outcome(proof, checks)
        return replace(result, checks=checks, manifest=whole)
    implementation, certificate = result.implementation, result.certificate
    assert implementation is not None
    assert certificate is not None
    findings = run_checks(spec.name, files, spec.problem, implementation, certificate, first)
    checks = with_command_run(result.checks, spec, files, implementation, certificate)
    checks = checks + findings.checks
    update: Manifest = {"reached": findings.reached}
    if (target := target or spec.options.target) and findings.calls is not None:
        check, costs = check_on_target(target, spec.name, files, implementation, findings.calls)
        checks += [check, *(assess.budget_checks(spec, costs) if costs else [])]
        update["target"] = costs and asdict(costs)
    update |= manifest.outcome(certificate, checks)
    return replace(result, checks=checks, manifest=result.manifest | update)


def _produce(spec: Spec, directory: Folder | None, compiled: bool) -> Result:
    folder = None if directory is None else Path(directory)
    if folder is not None:
        has_output(folder, spec.name)  # Refuses the user's own files before the long work.
    with in_file(spec.origin):
        result = _with_files(_designed(spec, with_code=True))
    if compiled:  # Written again, so that the header names a check that the compiled C has failed.
        result = _with_files(with_runs(result, result.files))
    if folder is None:
        return result
    if has_output(folder, spec.name) and not result.passed:
        folder /= FAILED_FOLDER
        has_output(folder, spec.name)
    write_all(folder, result.files | {f"{spec.name}.json": manifest.dumps(result.manifest)})
    return replace(result, directory=folder)
