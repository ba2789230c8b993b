"""The checks of `run_checks`, with the controller on a board."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...codegen.proof.certificate import Certificate
from ...codegen.structure.implementation import Implementation
from ...designer.models.problem import Problem
from ...designer.polynomials.poly import Floats
from ..checks.on_host import Trial, agreement
from ..checks.open_loop import open_loop_calls
from ..checks.result import Check
from ..checks.worst_cases import Scenario
from .firmware_files import identity
from .runner import Board
from .serial_link import Link, LinkError


@dataclass(frozen=True)
class BoardFindings:
    checks: list[Check]
    reached: dict[str, float] = field(default_factory=dict)
    steps: int = 0  # made in closed loop


def run_board_checks(
    link: Link,
    problem: Problem,
    implementation: Implementation,
    certificate: Certificate,
    steps: int,
    progress: Callable[[float], None] = lambda share: None,
) -> BoardFindings:
    """Greet the board, make the open-loop calls, then close the loop for `steps` samples."""
    expected = identity(implementation)
    try:
        link.greet(expected)
    except LinkError as error:
        return BoardFindings([Check("handshake", False, str(error))])
    greeted = Check("handshake", True, f"the board runs this controller ({expected.hex()})")
    # A short run is asked for on a slow link, so the open-loop stretches shrink with it.
    calls = open_loop_calls(implementation, length=min(max(steps // 32, 8), 64))
    total = len(calls) + steps
    board = Board(link, implementation, lambda made: progress(min(made / total, 1.0)))
    looped, reached = [], dict[str, float]()
    try:
        board.run(calls)
        if not certificate.failure:
            trial = Trial.within_limits(problem, implementation, certificate)
            check, reached, _ = trial.run(board, _lasting(trial, steps))
            needed = sum(len(case.reference) for case in trial.cases())
            if not check.failing and steps < needed:
                check = replace(check, detail=f"{check.detail}; all runs take --steps {needed}")
            looped.append(check)
        detail = (
            f"{link.calls} calls were each made once ({board.steps} in closed loop), with "
            f"{link.retries} retries and {link.corrupt} corrupt replies"
        )
        carried = Check("link", True, detail)
    except LinkError as error:
        carried = Check("link", False, str(error))
    agreed = [agreement("reference", implementation, *board.history())] if link.calls else []
    return BoardFindings([greeted, carried, *agreed, *looped], reached, board.steps)


def _lasting(trial: Trial, steps: int) -> Iterator[Scenario]:
    """The trial's runs, again with other random inputs if need be, for `steps` samples in all.

    The bounds hold at every sample, so they hold for a run that is cut short.
    """
    for case in itertools.chain.from_iterable(map(trial.cases, itertools.count())):
        yield replace(
            case,
            reference=case.reference[:steps],
            disturbance=_cut(case.disturbance, steps),
            noise=_cut(case.noise, steps),
        )
        steps -= len(case.reference)
        if steps <= 0:
            return


def _cut(signal: Floats | float, length: int) -> Floats | float:
    return signal[:length] if isinstance(signal, np.ndarray) else signal
