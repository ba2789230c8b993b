"""Check a controller that runs on a board: live in the loop, or from its log."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...codegen.structure.implementation import Program
from ...designer.errors import InputError
from ...designer.polynomials.poly import Floats
from ...firmware_sim.board.checks import run_board_checks
from ...firmware_sim.board.firmware_files import BAUD
from ...firmware_sim.board.log_comparison import follow
from ...firmware_sim.board.runner import Board
from ...firmware_sim.board.serial_link import Link, LinkError, open_port
from ...firmware_sim.calls import STEP, floats
from ...firmware_sim.checks.agreement import agreed, agreement, first_mismatch
from ...firmware_sim.checks.result import Check
from ...firmware_sim.plants.experiment import Progress
from ..logs.call_trace import Log, load_log
from ..results.manifest_reader import only_manifest
from ..results.result import Folder, Result
from ..spec.load import in_file
from . import plant_runs
from .plant_runs import Opened, PlantLike, Settings, no_progress
from .verify import recheck


def hil(
    directory: Folder,
    port: str,
    name: str | None = None,
    *,
    steps: int = 10_000,
    baud: int = BAUD,
    timeout: float = 10.0,
    progress: Progress = no_progress,
    plant: PlantLike = None,
    scenarios: bool = False,
    seed: int = 0,
) -> Result:
    """Prove the bounds again, and test the controller on a board against a simulated plant.

    Once the port is open, a fault of the link or the board fails a check and raises nothing.

    Args:
        directory: the folder that `build` or `generate` wrote.
        port: the serial port, such as /dev/ttyACM0 or COM3.
        name: picks one controller where the folder holds several.
        steps: the number of samples to run in closed loop.
        baud: bits per second, as set on the board.
        timeout: seconds to keep trying for any one reply.
        progress: called with the fraction that is done.
        plant: a plant of your own, as for `simulate`, on which to run the scenarios afterwards.
        scenarios: run them on the spec's nominal plant, if there is no `plant`.
        seed: as for `simulate`.
    """
    if steps < 1:
        raise InputError(f"must be at least 1, not {steps}", "steps")
    stored = only_manifest(directory, name)
    settings, further = Settings(seed=seed), scenarios or plant is not None
    if further:
        settings.chosen(stored.spec.model)
    result, files = recheck(stored)
    fields: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        own = None
        if plant is not None:
            own = stack.enter_context(plant_runs.opened(plant, result, files, seed))
        link = Link(stack.enter_context(open_port(port, baud, timeout)), timeout)
        found = run_board_checks(
            link, *result.certified, steps, lambda x: progress(x / (1 + further))
        )
        checks = found.checks
        if further and all(check.passed for check in checks):
            more, fields = _scenarios(
                Board(link, stored.program), result, own, settings, lambda x: progress((1 + x) / 2)
            )
            checks = checks + more
    counts = {"steps": found.steps, "calls": link.calls, "retries": link.retries}
    counts["corrupt_replies"] = link.corrupt
    return result.with_checks(result.checks + checks, reached=found.reached, hil=counts | fields)


def _scenarios(
    board: Board,
    result: Result,
    plant: Opened | None,
    settings: Settings,
    progress: Progress,
) -> tuple[list[Check], dict[str, Any]]:
    """The checks of the scenarios on a board, and their fields of the JSON."""
    try:
        run = partial(plant_runs.on_the_model, board, corners=False)
        if plant:
            run = partial(plant_runs.on_own_plant, plant, board.program, board.call)
        measured = plant_runs.measure(result, settings, run, plant is not None, progress)
    except LinkError as error:
        return [Check("link", False, str(error))], {}
    checks, warnings = plant_runs.findings(measured)
    checks = [replace(check, name=f"board.{check.name}") for check in checks]
    checks.append(agreement("board.reference", board.program, *board.history()))
    return checks, {"scenarios": [each.fields for each in measured], "warnings": warnings}


def replay(
    directory: Folder,
    log: Folder,
    name: str | None = None,
    *,
    physical: bool = False,
    mid_run: bool = False,
    tolerance: float = 0.0,
) -> Result:
    """Prove the bounds again, and check a recorded log against the reference model.

    Args:
        directory: the folder that `build` or `generate` wrote.
        log: a CSV file with the columns r, y and u; r0, r1 and so on for a matrix plant.
        name: picks one controller where the folder holds several.
        physical: the log is in physical units, not counts.
        mid_run: the log does not start right after `_init`.
        tolerance: extra error to allow in u, in the log's units.
    """
    if not (math.isfinite(tolerance) and tolerance >= 0):
        raise InputError(f"must be a finite number, 0 or more, not {tolerance:g}", "tolerance")
    stored = only_manifest(directory, name)
    result, _ = recheck(stored)
    _, program, certificate = result.certified
    recorded = load_log(Path(log), program.scaling, physical)
    if certificate.ranges is None:  # A check has failed, and no rounding error is proved.
        return result
    extra = tolerance / floats(program.scaling.inputs, "lsb") ** physical
    with in_file(str(log)):
        if mid_run or tolerance:
            check = _approximate_replay(program, recorded, mid_run, extra)
        else:
            check = _exact_replay(program, recorded, physical)
    return result.with_checks([*result.checks, check])


def _exact_replay(program: Program, log: Log, physical: bool) -> Check:
    is_float = program.format.is_float
    mismatch = first_mismatch(program, log.calls, log.answers)
    if mismatch is None:
        return Check("replay", True, agreed(len(log.calls), program.format))
    detail = f"line {log.lines[mismatch.call]}: {_in_counts(program)}{mismatch.detail}"
    # A wrong state shows in u within as many steps as there are stages.
    if log.calls[0, 0] == STEP and mismatch.call <= program.order:
        detail += "; if the log does not start right after _init, add --mid-run"
    if is_float or physical:
        detail += "; if its numbers were rounded for printing, give --tolerance"
    return Check("replay", False, detail)


def _approximate_replay(program: Program, log: Log, mid_run: bool, extra: Floats) -> Check:
    found = follow(program, log.calls, log.answers, mid_run, extra)
    if mismatch := found.mismatch:
        where = f"line {log.lines[mismatch.call]}: {_in_counts(program)}"
        return Check("replay", False, where + mismatch.detail)
    unit = "" if program.format.is_float else " counts"
    compared = len(log.calls) - found.warm_up
    detail = f"{compared} calls agree with the reference, within {found.allowed:.2g}{unit}"
    if mid_run:
        detail += f", after {found.warm_up} steps for the unknown start to fade"
    return Check("replay", True, detail)


def _in_counts(program: Program) -> str:
    return "" if program.format.is_float else "in counts, "
