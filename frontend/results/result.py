"""What `design`, `generate`, `build` and `verify` return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.structure.implementation import Code, Program
from ...designer.models.controller import Law
from ...designer.models.loop_model import LoopModel
from ...firmware_sim.checks.result import Check
from ...firmware_sim.checks.scenario_runs import Worst
from ..spec.load import Spec
from .manifest import Manifest, outcome

Folder = str | PathLike[str]
FAILED_FOLDER = "failed"


@dataclass(frozen=True)
class Result:
    """What a command found.

    Args:
        spec: the spec that it worked from.
        manifest: what `--json` prints.
        law: the controller as designed; from `verify`, as implemented.
        checks: each line of the verdict.
        code: the rounded controller; None after `design` alone.
        proof: what is proved of that.
        files: the text of NAME.h and NAME.c, by file name.
        directory: where they are, if they were written or read.
        runs: the worst that a search of the compiled C found in each scenario.
    """

    spec: Spec
    manifest: Manifest
    law: Law
    checks: list[Check]
    code: Code | None = None
    proof: Certificate | None = None
    files: dict[str, str] = field(default_factory=dict)
    directory: Path | None = None
    runs: Sequence[Worst] = field(default=(), kw_only=True, repr=False)

    @property
    def controller(self) -> Law:
        return self.law

    @property
    def implementation(self) -> Code | None:
        return self.code

    @property
    def certificate(self) -> Certificate | None:
        return self.proof

    @property
    def certified(self) -> tuple[LoopModel, Program, Certificate]:
        """The loop, its rounded controller and their certificate. `design` alone gives none."""
        assert self.code is not None
        assert self.proof is not None
        return self.spec.model, self.code.program, self.proof

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def verdict(self) -> str | None:
        """One of "proved", "tested", "conditional" and "failed"; None after `design` alone."""
        return self.manifest.get("verdict")

    def with_checks(self, checks: list[Check], **fields: object) -> Result:
        """The result with these checks in place of its own, and further fields in its manifest."""
        update = fields | outcome(self.certified[2], checks, self.spec.accepts_tests)
        return replace(self, checks=checks, manifest=self.manifest | update)
